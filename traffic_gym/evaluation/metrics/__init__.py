"""The metrics that are accumulated during an episode, besides its return."""
