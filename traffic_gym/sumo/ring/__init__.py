"""The ring's scenario, and FollowerStopper."""
