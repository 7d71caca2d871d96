"""Each aggregate of a SELECT as SQL over marginals of the join, which then need never be formed.

An aggregate makes *requests*: it asks for marginals over the SELECT's groups and perhaps its own
argument, and for the measures that they must carry. A *total* aggregates one marginal's rows within
each group, and the aggregate's value is an expression of totals. For example, `AVG(a.x * b.y)` is
the total of one measure over the total of another, and `MEDIAN(a.x)` is found in the marginal for
`a.x`, which counts the joined rows that have each value.

    aggregates.py   chooses the method for each aggregate; start reading here
    requests.py     records the requests and totals, for `rewriting.py` to plan and write
    products.py     multiplies an expression out, and makes measures of the products
    sums.py         SUM, COUNT, COUNT_IF and AVG
    extremes.py     MIN, MAX and the others that repeats do not change
    moments.py      variance, covariance, correlation and regression
    quantiles.py    median, quantiles and mode
    identities.py   what tells rows apart under `--once`
"""
