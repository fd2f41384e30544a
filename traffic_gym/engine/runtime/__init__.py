"""Calling a task's kernels on many roads: their memory, threads and actions."""
