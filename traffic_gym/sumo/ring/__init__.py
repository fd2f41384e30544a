"""The ring road in SUMO, and the FollowerStopper controller for it."""
