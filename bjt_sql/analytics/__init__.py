"""An aggregate over a join, read as a marginal and rewritten as steps."""
