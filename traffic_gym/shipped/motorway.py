"""Motorway."""

from pathlib import Path

from traffic_gym.baselines import motorway, pretrained_file
from traffic_gym.configs import recipe_files
from traffic_gym.tasks.motorway.config import MotorwayConfig
from traffic_gym.tasks.motorway.task import MotorwayTask
from traffic_gym.tasks.view import Rule


class Motorway(MotorwayTask):
    """Autonomous lane-changers among humans."""

    config_class = MotorwayConfig
    recipes = recipe_files("Motorway")

    def baselines(self) -> dict[str, Rule | Path]:
        return {**motorway.rules(self), "pretrained": pretrained_file("Motorway")}
