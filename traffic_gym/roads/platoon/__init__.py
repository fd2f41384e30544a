"""Platoon: continuous accelerations behind a leader that brakes."""
