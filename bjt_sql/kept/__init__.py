"""Kept messages: marginals of stored tables that outlast their call, and answer later ones.

- A *joint* is a marginal for some variables, as an Arrow table. Any marginal for fewer of them,
  under any evidence on them, is a selection and a GROUP BY of its rows.
- A *register*, as in the paper's Figure 1, stores the joints that one question computed, and says
  what they depend on.
- A *recipe* says what a register's values are: the product of the valuations, or the aggregates of
  some own tables.
- Evidence is *applied* if a register has only the rows that fit it. It is *lifted* if its variable
  is in the joints instead, so that they serve other evidence too.
- A joint's variable is *fixed* if it cannot be summed out, as when one row has several of its
  states. Any other is *free*.
- A table's *version* tells whether it is the same, has only grown, or has changed.

Start at `keeper.py`, which finds the registers for one question, by one of the `recipes.py` in
`products.py` and `aggregates.py`. `computing.py` reads the tables for a register, and `choosing.py`
decides its joints. `joints.py` has the SQL over joints, and `slices.py` spares even that where only
an observed state has changed. `versions.py` and `volatility.py` see to it that no register is
stale. `store.py` holds the `registers.py`, within a budget and in a `cache_file.py`.
"""
