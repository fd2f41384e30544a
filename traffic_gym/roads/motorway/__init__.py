"""Motorway: lane changes and wished speeds among human drivers on two lanes."""
