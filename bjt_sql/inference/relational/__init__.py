"""Marginals over stored tables, computed by the relational core.

`catalog/schemas.py` says which networks take this form. Start at `backend.py`, which runs the
core's statements; `translation.py` puts the question to the core. Results are then listed as in
the paper's form.
`traps.py` warns where a product under `sum` is probably not the total that was meant.
"""
