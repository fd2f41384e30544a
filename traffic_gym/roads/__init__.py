"""The roads. Each folder has a `config`, the drivers' `rules`, the `kernel` and the `task`."""
