"""The `batch-ppo` algorithm: PPO in NumPy and numba, without torch."""
