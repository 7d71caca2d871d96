"""Measures: users' aggregates over stored tables, by many targets, with each row counted once.

- A *measure* here is a named SQL expression over aggregates, such as
  `sum(orders.amount) / count(visits.*)`.
- An aggregate's *own tables* are those whose columns it reads. Their rows are its grain.
- A *join path* has the tables on the way from those to a target and to the evidence.
- Each *branch* of a path sends the own tables a message: which states each value of their key
  reaches. That is a marginal in the Boolean algebra, so an own row meets each group once.
- A *look-up* is a branch whose key is unique. Any other *fans out*.
- A *joint* is one grouping set, from which one or more targets' rows are added up.

`definitions.py` parses the measures, and `paths.py` finds the join paths. `opening.py` opens the
tables, `sampling.py` chooses those that a question reads, `matching.py` gives their variables
common types, and `tables.py` proves their keys.
`parts.py` decides which targets share a scan, and `queries.py` writes the SQL for each such *part*,
perhaps with the sets of states of `bitsets.py`. `listings.py` puts each target's measures side by
side. Start reading at `report.py`, which runs the parts.
"""
