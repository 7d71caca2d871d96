"""Parsing a user's query into a sqlglot tree that can be printed again with the same meaning.

Start at `statement.py`, which holds the tree and asks the database about its parts. Parsing and
printing is the *round trip*: `spelling.py` keeps it faithful, and the database checks that it was.
A name is *folded* to the form in which the database compares it. `parameters.py` writes parameters
as literals, and `functions.py` knows functions by name.
"""
