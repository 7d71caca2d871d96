"""Variables, valuations and evidence as plain data."""
