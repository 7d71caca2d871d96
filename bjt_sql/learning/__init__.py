"""`fit`: a network's tables from a table of cases."""
