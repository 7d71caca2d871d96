"""Valuation algebras: combination and marginalization as SQL, and how each holds its values."""
