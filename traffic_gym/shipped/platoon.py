"""Platoon."""

from pathlib import Path

from traffic_gym.baselines import platoon, pretrained_file
from traffic_gym.configs import recipe_files
from traffic_gym.tasks.platoon.config import PlatoonConfig
from traffic_gym.tasks.platoon.task import PlatoonTask
from traffic_gym.tasks.view import Rule


class Platoon(PlatoonTask):
    """A follower damps its leader's braking."""

    config_class = PlatoonConfig
    recipes = recipe_files("Platoon")

    def baselines(self) -> dict[str, Rule | Path]:
        return {**platoon.rules(self), "pretrained": pretrained_file("Platoon")}
