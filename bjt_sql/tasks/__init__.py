"""What a user asks of a network or a database, with a module for each task.

A task only puts the stages of other folders in order. One that asks a single `Question` takes a
`Backend`, and one that reads a table of cases takes the `Catalog`. `results.py` holds the marginals
that users receive, `into.py` checks and writes the tables that `--into` names, and `written.py`
reports them.

Start with `best.py`, the shortest task, and then `marginals.py`.
"""
