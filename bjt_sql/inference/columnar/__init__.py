"""The paper's form: a column for each variable, and a query for each step.

Start with `statements.py`, which writes the queries. `backend.py` runs them, each into a temporary
table, and `script.py` prints them instead. `rescaling.py` speeds up large steps in extended range.
"""
