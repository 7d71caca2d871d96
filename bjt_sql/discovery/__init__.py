"""The work of `bjt init`: from a database's tables to a proposed manifest.

A *link* says that columns of a *child* table refer to those of a *parent*. An *orphan* is a row of
the child whose key is not NULL, and is not in the parent. The stages are:

    surveys.py      open each table, and measure its columns
    links.py        find links, by what `conventions.py` reads in names
    forests.py      choose the links that leave the tables a join tree
    proposals.py    choose and name the variables and measures
    writing.py      lay out the manifest and the report
"""
