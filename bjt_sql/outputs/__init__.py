"""Writing networks and results to files, whole or not at all."""
