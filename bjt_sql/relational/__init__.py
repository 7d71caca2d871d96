"""The relational core: aggregates over a join of stored tables, computed by passing messages.

Both `query` and marginals over stored tables run on it. The caller describes a join (`terms.py`,
`joins.py`) and its `measures.py`. Then `sizes.py` measures the tables, `branches.py` orders them,
`messages.py` plans the messages, and `message_queries.py` writes their SQL. For many marginals at
once, `fusion.py` puts those queries together as statements. Start reading at `messages.py`.
"""
