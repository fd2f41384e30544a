"""Motorway: lane changes and desired speeds among human drivers on two lanes."""
