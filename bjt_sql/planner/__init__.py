"""From domains and sizes to a schedule of pairwise steps. No SQL, no connection."""
