"""Comparisons across tables, put into forms that need no pairs of rows.

A running sum can answer an inequality that is required of every row and is *separate*: its two
sides read different tables, as in `b.t < a.t + 5`. These modules bring other SQL into that form:

    recasting.py     moves terms from side to side, so that `b.t - a.t < 5` becomes separate
    differences.py   turns differences of dates and times into differences of integers
    splitting.py     splits the rows into disjuncts, where a comparison is under OR or CASE

Start at `separated_conjuncts` in `recasting.py`.
"""
