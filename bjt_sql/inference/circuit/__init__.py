"""An arithmetic circuit: a row for each case, and a column for each configuration."""
