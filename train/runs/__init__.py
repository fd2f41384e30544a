"""A run from its plan to its folder, and sweeps of many."""
