"""Reading users' files and tables."""
