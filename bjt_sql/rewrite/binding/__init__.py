"""Binding one SELECT: turning its syntax into terms, whose columns belong to known tables.

Start at `Select` in `selects.py`. `from_clauses.py` builds its join, and *merges* into that join
each CTE, view or subquery that only joins, filters and computes columns. `scopes.py` binds a single
expression against a *scope*, the columns that its names may mean. Anything that might be bound
otherwise than the database binds it raises `CannotRewrite`.
"""
