"""Jam tracking and platoon stability."""
