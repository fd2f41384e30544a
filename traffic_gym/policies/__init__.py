"""Loading any kind of policy that a user may give, and calling it through its wrappers."""
