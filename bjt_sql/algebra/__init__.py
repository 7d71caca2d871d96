"""Valuation algebras: combination and marginalization as SQL, and how each holds its values.

A `Semiring` defines the two operations on numbers. An `Algebra` adds how tables are read and
checked, and how results are shown. For each question it picks an `Arithmetic`, which holds a value
in one or more columns and writes the query for a step. A *key* is the column of a variable.

Start with `combination.py` and `marginalization.py`, and then read `arithmetic.py`.
"""
