"""Running a schedule on the tuned path."""
