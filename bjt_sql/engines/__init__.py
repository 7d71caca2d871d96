"""Running statements, and owning the working tables."""
