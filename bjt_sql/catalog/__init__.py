"""A network's valuations: where each comes from, and its table, checked and measured.

A table is used in one of two ways. A *coded* table is a copy in the network's own DuckDB, with an
integer *code* for each state (`coded.py`, `coding.py`). A table *in place* is read where it lies
(`in_place.py`, `profiles.py`, `open_variables.py`). Both give a `Snapshot`, which is all that
planning needs. A state's *label* is its text, and a variable is *declared* if its states were
given rather than found in the data.

Start with `catalog.py` and `snapshot.py`.
"""
