"""The planner: from domains and sizes to a schedule of pairwise steps, with no SQL or database.

A *problem* gives each valuation's domain and rows, and the *targets*, the domains whose marginals
are wanted. A *deletion sequence* of its variables gives a binary join tree (`construction.py`), and
the tree gives a *schedule* of *steps* (`rules_1_and_2.py`). The *separator* of an edge is the set
of variables that its messages carry. *Cost* is the estimated time to run a plan, and *effort* the
estimated time to find one. Both are in nanoseconds.

Start with `plan` in `planning.py`. Joins of stored tables are ordered by `join_orders.py` instead.
"""
