"""The relational core: aggregates over a join of stored tables, computed by passing messages.

Both `query` and marginals over stored tables run on it. Its terms are these:

- A *term* is a SQL expression whose columns are bound to tables (`terms.py`).
- A table's *parts* of a term are the largest expressions in it that read only that table. In
  `a.x + 1 < b.y`, a's part is `a.x + 1`.
- A *key class* is a set of expressions that equalities join, as `a.k = b.k AND b.k = c.k` does.
- A *variable* is a term that a message has a column for, and can be grouped by.
- A *measure* is a value that a message carries: a sum of products, a MIN or the like, or the count
  of joined rows (`measures.py`).
- A *message* stands for the join of some tables, with only the variables and measures that are
  still needed. A *marginal* is the message at the root of a join tree.

The caller describes a join (`joins.py`) and its measures. Then `sizes.py` measures the tables,
`join_trees.py` orders them, `messages.py` plans the messages, and `message_queries.py` writes their
SQL, with `scans.py` for the leaves. `inequalities.py` finds the conditions such as `a.t < b.t` that
need no pairs of rows, and `running_sums.py` writes the SQL for those. For many marginals at once,
`fusion.py` puts the queries together as statements. Start reading at `messages.py`.
"""
