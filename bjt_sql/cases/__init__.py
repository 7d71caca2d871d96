"""Reading, coding and partitioning a table of cases, for `score` and `fit` alike.

- A *case* is one row of evidence.
- A *code* stands for one cell of evidence: the position of its state, or BLANK.
- A *partition* is the cases that share a plan, since their blanks are alike.
- A *batch* is as many cases as are worked on at one time.
- A *form* is how a partition's marginals are computed: by a circuit, or by the packed back end.

Read `case_tables.py`, `coded_cases.py`, `partitions.py` and `forms.py`, in that order.
"""
