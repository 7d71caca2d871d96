"""Combination and marginalization, as SQL."""
