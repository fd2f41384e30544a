"""Training runs, from a checked plan to a run folder, and sweeps of many runs."""
