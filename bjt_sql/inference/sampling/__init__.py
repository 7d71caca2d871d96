"""Exact, independent draws: each goes back down the tree, and picks a row at every step."""
