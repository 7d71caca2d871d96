"""The checks behind `--once`, by which an aggregate takes a row once however a join repeats it.

The rewriting itself undoes the repeats, in `aggregates/`. Start at `once.py`, which says which
SELECTs need that, and raises InputError where it cannot be done. `fan_outs.py` finds the rows that
were repeated before the join saw them.
"""
