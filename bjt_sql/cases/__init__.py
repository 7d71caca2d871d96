"""Reading and coding a table of cases, for `score` and `fit` alike."""
