"""OpenRoad."""

from pathlib import Path

from traffic_gym.baselines import open_road, pretrained_file
from traffic_gym.configs import recipe_files
from traffic_gym.tasks.open_road.config import OpenRoadConfig
from traffic_gym.tasks.open_road.task import OpenRoadTask
from traffic_gym.tasks.view import Rule


class OpenRoad(OpenRoadTask):
    """Passing cars smooth an open road."""

    config_class = OpenRoadConfig
    recipes = recipe_files("OpenRoad")

    def baselines(self) -> dict[str, Rule | Path]:
        return {**open_road.rules(self), "pretrained": pretrained_file("OpenRoad")}
