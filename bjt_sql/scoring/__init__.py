"""`score`: the marginals of some targets for every row of a table.

The *scores* are the output: the kept columns of the cases, each target's probabilities and most
probable state, the log likelihood, and a status. The *home* engine is the one that the call works
on, and a *route* is the way that the cases take from there to an engine that scores them.

Start with `routes.py`. `queries.py` writes the SQL for coded cases, `columns.py` and
`predictions.py` name and type the output, and `outputs.py` counts and delivers it.
"""
