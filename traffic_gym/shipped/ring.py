"""PaceCar, Bottleneck and Cooperative."""

from collections.abc import Mapping
from pathlib import Path

from traffic_gym.baselines import pretrained_file, ring
from traffic_gym.configs import recipe_files
from traffic_gym.tasks.ring.config import BottleneckConfig, CooperativeConfig, PaceCarConfig
from traffic_gym.tasks.ring.task import RingTask
from traffic_gym.tasks.view import Rule

_PAPERS_CELL_METRES = 5  # Ishikawa and Arai's.


class _Ring(RingTask):
    weights: Mapping[str, Path]

    def baselines(self) -> dict[str, Rule | Path]:
        return {**ring.rules(self), **self.weights}

    def why_missing(self, baseline: str) -> str | None:
        return ring.why_missing(baseline, self)


def _weights(task: str) -> dict[str, Path]:
    return {
        "pretrained": pretrained_file(task),
        "generalist": pretrained_file(f"{task}-generalist"),
    }


class PaceCar(_Ring):
    """One car dissolves a phantom jam on a ring."""

    config_class = PaceCarConfig
    recipes, weights = recipe_files("PaceCar"), _weights("PaceCar")

    def __init__(self, config: PaceCarConfig) -> None:
        super().__init__(config)
        if not config.broadcast:
            self.recipes = (*recipe_files("no-broadcast/PaceCar"), *self.recipes)


class Bottleneck(_Ring):
    """One car meters traffic into a noisy section."""

    config_class = BottleneckConfig
    recipes, weights = recipe_files("Bottleneck"), _weights("Bottleneck")
    cell_metres = _PAPERS_CELL_METRES


class Cooperative(_Ring):
    """Connected cars keep a dense ring flowing."""

    config_class = CooperativeConfig
    recipes, weights = recipe_files("Cooperative"), _weights("Cooperative")
    cell_metres = _PAPERS_CELL_METRES
