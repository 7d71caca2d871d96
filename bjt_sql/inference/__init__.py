"""Running a schedule in the database, with a folder for each way of holding a message.

A task resolves its question (`interventions.py`) and *conditions* on the evidence
(`conditioning.py`). A `Backend` then plans and runs the steps, and gives a `Propagation`, from
which the total and each marginal's `Listing` are read.

Start with `backend.py`, and then `columnar/`, which is the paper's form.
"""
