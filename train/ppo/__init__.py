"""`batch-ppo`, which needs no torch."""
