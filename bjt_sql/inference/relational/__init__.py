"""Marginals over stored tables, computed by the relational core.

`catalog/schemas.py` says which networks take this form. `translation.py` puts a question to the
core, and `backend.py` runs the core's statements. Results are then listed as in the paper's form.
`traps.py` warns where a product under `sum` is probably not the total that was meant.
"""
