"""The speed benchmark: `python -m perf`. docs/speed.md explains it."""
