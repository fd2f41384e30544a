"""Playing episodes, and summing them up with intervals."""
