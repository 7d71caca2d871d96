"""A whole table of cases through one join tree."""
