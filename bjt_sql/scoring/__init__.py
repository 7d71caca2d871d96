"""`score`: the marginals of some targets for every row of a table."""
