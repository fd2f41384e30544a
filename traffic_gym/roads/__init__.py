"""A folder for each road: its `config`, the paper's `rules`, the `kernel` and the `task`."""
