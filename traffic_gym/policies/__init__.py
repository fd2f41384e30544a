"""Loading whatever a user calls a policy, and calling it through its wrappers."""
