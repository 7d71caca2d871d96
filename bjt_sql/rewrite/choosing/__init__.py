"""Choosing between the plain query and the rewritten one, and running the choice.

Start at `answering.py`, which runs the plain query under a time limit. A query that *overruns* it
goes to `rewriter.py`, which rewrites each SELECT where that is safe (`collations.py`,
`transactions.py`) and *pays*, that is, does less work than the plain join (`costs.py`).
"""
