"""Plots of recorded runs and comparisons. Each draws on the axes given, or the current ones."""

from traffic_gym.plots.curves import fundamental_diagram, speeds
from traffic_gym.plots.diagram import space_time
from traffic_gym.plots.metric_curves import comparison

__all__ = ["comparison", "fundamental_diagram", "space_time", "speeds"]
