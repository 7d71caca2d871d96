"""Variables, their states, valuations and questions, as plain data that needs no database.

A *label* is the text that identifies a state, whatever its type: "yes", "2.5" or "[0, 10)". A value
from a user or a table *names* a state if it is that label, or is spelt like it.

    variables.py         a variable and its states
    valuations.py        valuations as arrays, and a network of them
    questions.py         a user's targets and evidence, before and after they are checked
    filters.py           evidence that is a range, or a list with the NULL group
    evidence_sql.py      evidence as a condition on a column
    states.py            which state a value names, and how states are sorted
    states_sql.py        the same rules as SQL
    points.py            numbers, dates and times, as a range compares them
    points_sql.py        the same comparisons as SQL
    intervals.py         states that stand for ranges of numbers
    other_spellings.py   how other programs write times, truth values and intervals
    types.py             facts about SQL types
    names.py             safe and distinct names for tables, columns and files

Start at `variables.py`, then read `Matcher` in `states.py`.
"""
