"""Steps over tables where they lie, with a column for each variable and one query for each step.

This is the paper's own form. It is the reference for the tuned path, and it serves wherever states
cannot be coded: under `sum` and `belief`, for `into`, and on other databases.
"""
