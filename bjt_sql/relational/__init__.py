"""The relational core: aggregates over a join of stored tables, computed by passing messages.

Both `query` and marginals over stored tables run on it. The caller describes a join (`terms.py`,
`joins.py`) and its `measures.py`. Then `sizes.py` measures the tables, `branches.py` orders them,
and `messages.py` writes the SQL. Start reading at `messages.py`.
"""
