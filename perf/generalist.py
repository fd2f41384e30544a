"""How policies fare on rings that no training has seen."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.factory.random_fields import FieldSampler
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.evaluation.scores import score
from traffic_gym.policies.loader import load

RINGS, SEED = 24, 2026
_WITH_SECTION = {
    "length": (60, 300),
    "density": (0.1, 0.3),
    "p": (0.25, 0.85),
    "noisy_cells": (5, 15),
}
RANGES: dict[str, dict[str, Any]] = {
    "PaceCar": {
        "length": (60, 300),
        "density": (0.07, 0.2),
        "p": {"choice": (1 / 64, (0.0, 0.25))},
        "p0": (0.4, 0.85),
    },
    "Bottleneck": _WITH_SECTION,
    "Cooperative": _WITH_SECTION,
}


def flows(task: str, policies: Iterable[Any], seed: int, episodes: int) -> Array:
    """(policy, ring): the mean flow on each of the rings that `seed` draws."""
    draws, random = FieldSampler(make_task(task, {}), RANGES[task]), np.random.default_rng(seed)
    rings = [make_task(task, draws.draw(random)) for _ in range(RINGS)]
    return np.array(
        [
            [score(ring, load(policy, ring), episodes, 0, False)["flow"].mean for ring in rings]
            for policy in policies
        ]
    )
