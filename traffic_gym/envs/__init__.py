"""The Gymnasium, vector and PettingZoo envs, which serve every task, and task registration."""
