"""Exact, independent draws: each goes back down the tree, and picks a row at every step.

A *draw* is one row of the sample. A *choice* is a distribution from which a draw takes some new
columns, given columns that it has already. A choice's rows that agree in the given columns are a
*group*, and a row's *share* is its probability within its group.

Start with `choices.py`, which lists the choices. `merging.py` merges small ones, `cutpoints.py`
stores each as a table to join, and `drawing.py` makes the draws.
"""
