"""Learning the conditional tables of a Bayesian network from a table of cases."""
