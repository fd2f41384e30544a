"""Rolling out policies, and summarising their episodes with confidence intervals."""
