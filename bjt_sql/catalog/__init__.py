"""A network's valuations as integer-coded tables, kept in step with their sources."""
