"""Calling any kind of policy, and playing it through wrappers."""
