"""The algorithms `batch-ppo` and `mappo`: PPO in NumPy and numba, without torch."""
