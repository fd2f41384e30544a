"""What the shipped recipes once were, so that a sweep still knows the jobs that it finished."""

from collections.abc import Collection
from typing import Any

from traffic_gym import configs
from traffic_gym.storage.files import read_toml
from traffic_gym.train.common.recipe import recipe_source
from traffic_gym.train.runs.plan import Plan


def as_formerly(plan: Plan, asked: Collection[str]) -> dict[str, Any]:
    """`plan.as_dict()` under the former recipe. `asked` are the settings that the user gave."""
    source, stored = recipe_source(plan.task, plan.recipe.algorithm), plan.as_dict()
    changed, recipes = read_toml(configs.FOLDER / "former-recipes.toml"), configs.FOLDER / "recipes"
    former: Any = next((old for file, old in changed.items() if recipes / file == source), {})
    given = {*asked, "hidden"} if plan.start else asked  # The start decides the layers.
    stored["recipe"] |= {name: value for name, value in former.items() if name not in given}
    return stored
