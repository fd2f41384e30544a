"""Convoy and Freeway on a straight road in SUMO."""
