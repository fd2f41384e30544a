"""Plots of recorded runs and density sweeps. Each draws on the axes given, or the current ones."""

from traffic_gym.plots.curves import fundamental_diagram, speeds
from traffic_gym.plots.diagram import space_time

__all__ = ["fundamental_diagram", "space_time", "speeds"]
