"""The packed form, the fast one on DuckDB: a configuration is one integer.

A *code* is the number of a state. A row's *key* holds the code of each variable in that variable's
bits, in one or more *words* (BIGINT columns), and a *mask* is the bits of a set of variables. A
*message* here is any stored valuation or result of a step, and has a number. A *batch* is several
small steps in one statement, which does a *round* of them at a time. A large step runs *alone*. A
*run* computes one schedule, and a *job* is one of its statements.

Start with `PackedBackend.propagate` in `backend.py`, and go on to `run.py` and `jobs.py`.
"""
