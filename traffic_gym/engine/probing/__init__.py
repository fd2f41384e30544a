"""Trying a user's task, to see whether it can be repeated and whether it has changed."""
