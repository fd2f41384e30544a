"""Merge."""

from pathlib import Path

from traffic_gym.baselines import merge, pretrained_file
from traffic_gym.configs import recipe_files
from traffic_gym.kit import Rule
from traffic_gym.merge.task import MergeTask


class Merge(MergeTask):
    """Passing cars keep an on-ramp from jamming the road."""

    recipes = recipe_files("Merge")

    def baselines(self) -> dict[str, Rule | Path]:
        return {**merge.rules(self), "pretrained": pretrained_file("Merge")}
