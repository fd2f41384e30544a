"""Fitting the IDM to recorded leader-follower pairs."""
