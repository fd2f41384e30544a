"""The bottom layer: errors, limits, typed settings, worker processes and the array type."""
