"""What the shipped recipes once were, so that a sweep still knows the jobs that it finished."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from traffic_gym import configs
from traffic_gym.train.common.recipe import recipe_source
from traffic_gym.train.runs.plan import Plan

_RECIPES = configs.FOLDER / "recipes"
# The settings that have changed since, by file.
_FORMER: dict[Path, dict[str, Any]] = {
    _RECIPES / "PaceCar.toml": {"steps": 6_000_000, "checkpoints": 8},
    _RECIPES / "Bottleneck.toml": {"steps": 45_000_000, "ent_coef": 0.0035, "checkpoints": 30},
    _RECIPES / "Cooperative.toml": {
        "steps": 18_000_000,
        "hidden": [32, 32],
        "envs": 48,
        "checkpoints": 10,
        "validation_episodes": 64,
    },
    _RECIPES / "Merge.toml": {"steps": 600_000_000},
    _RECIPES / "SmallRing.toml": {"steps": 100_000_000},
}


def as_formerly(plan: Plan, asked: Collection[str]) -> dict[str, Any]:
    """`plan.as_dict()` under the former recipe. `asked` are the settings that the user gave."""
    source, stored = recipe_source(plan.task, plan.recipe.algorithm), plan.as_dict()
    former = next((settings for path, settings in _FORMER.items() if path == source), {})
    given = {*asked, "hidden"} if plan.start else asked  # The start decides the layers.
    stored["recipe"] |= {name: value for name, value in former.items() if name not in given}
    return stored
