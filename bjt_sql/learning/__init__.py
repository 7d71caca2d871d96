"""`fit`: learning a network's tables, and perhaps its edges, from a table of cases.

- A *family* is a variable's parents and then the variable itself, its *child*. Each has one table.
- A *cell* is one configuration of a family. A table's *row* is the cells with the same parents.
- *Raw* cases are as the user gave them. *Training* cases are coded, and equal ones are grouped.
- A case is *complete* if it observes every variable. Those are counted, and the others need EM.

The cases go through `raw_cases.py`, `variables.py` and `training.py`. Start with `learning.py`,
which makes the tables from them.
"""
