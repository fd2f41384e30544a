"""Collecting the validation curves of a benchmark's run folders, for results.json.

Runs share a panel if they were validated on the same road, since only then do their curves compare.
"""

import json
import warnings
from collections.abc import Mapping
from statistics import mean
from typing import Any

import numpy as np

from traffic_gym.baselines.tuned_here import describe_fields
from traffic_gym.benchmark.entries import Run
from traffic_gym.benchmark.measures import REWARD, task_of, units_of
from traffic_gym.benchmark.suite import Suite
from traffic_gym.engine.factory.random_fields import FieldSampler
from traffic_gym.engine.factory.tasks import stored_fields, with_fields
from traffic_gym.engine.task.task import Task
from traffic_gym.storage.run_folder import RunFolder
from traffic_gym.train.common.recipe import RECIPES, WholeEpisodeRecipe

_DRAWS = 100  # The drawn roads over which the number of controlled cars is averaged.


def curve_panels(suite: Suite, entries: Mapping[str, list[Run]]) -> list[dict[str, Any]]:
    """Return a panel for each road on which runs were validated, in the order of the cases."""
    panels: dict[str, dict[str, Any]] = {}
    for name, runs in entries.items():
        for run in runs:
            if not (run.record and run.file and any(run.drives(case.task) for case in suite.cases)):
                continue
            task, recipe = task_of(run.record), run.record["recipe"]
            if not (task and (points := _points(RunFolder(run.file.parent), task, recipe))):
                why = f"its curve.csv has no {task.headline}" if task else "its task cannot be made"
                warnings.warn(f"{run.label} gets no learning curve: {why}.", stacklevel=4)
                continue
            drawn = recipe.get("randomize") or {}
            key = json.dumps([task.name, _road_of(task), drawn], sort_keys=True)
            panel = panels.setdefault(key, _panel(suite, task, bool(drawn)))
            panel["policies"].setdefault(name, []).append(points)
    order = [*(case.name for case in suite.cases), None]
    return sorted(panels.values(), key=lambda panel: order.index(panel["case"]))


def _points(
    folder: RunFolder, task: Task[Any], recipe: Mapping[str, Any]
) -> dict[str, list[float]] | None:
    """Return a run's validations in the task's headline metric, or None if it recorded none."""
    curve, per_action = folder.curve(), _road_steps_per_action(task, recipe)
    is_reward = task.headline == REWARD
    column, steps = ("return", task.config.horizon) if is_reward else (task.headline, 1)
    if not (curve and column in curve[0]):
        return None
    return {
        "road_steps": [round(point["steps"] * per_action) for point in curve],
        "seconds": [point["seconds"] for point in curve],
        "values": [point[column] / steps for point in curve],
    }


def _road_of(task: Task[Any]) -> dict[str, Any]:
    return stored_fields(task) | {"controlled": task.agents}


def _panel(suite: Suite, task: Task[Any], is_drawn: bool) -> dict[str, Any]:
    """Return an empty panel. Its `case` is the suite's case with the same road, if there is one."""
    same = (
        c.name
        for c in suite.cases
        if c.task.name == task.name and _road_of(c.task) == _road_of(task)
    )
    case = None if is_drawn else next(same, None)
    fields = "on drawn roads" if is_drawn else describe_fields(task.name, stored_fields(task))
    unit = units_of(task, [task.headline]).get(task.headline, "")
    title = case or f"{task.name} {fields}".strip()
    return {"title": title, "case": case, "metric": task.headline, "unit": unit, "policies": {}}


def _road_steps_per_action(task: Task[Any], recipe: Mapping[str, Any]) -> float:
    """Return the road steps in one of a curve's `steps`, which count each car's actions.

    If the number of controlled cars is drawn, PPO counts the cars that it meets, so their mean
    number gives an estimate. The searches count the same number on every road.
    """
    road = with_fields(
        task, {n: v for n, v in recipe.get("practice", {}).items() if n == "controlled"}
    )
    agents: float = road.agents
    kind = RECIPES[recipe["algorithm"]]
    if recipe.get("randomize") and not issubclass(kind, WholeEpisodeRecipe):
        sampler, random = FieldSampler(task, kind(**recipe).randomize), np.random.default_rng(0)
        draws = (sampler.draw(random, road.config) for _ in range(_DRAWS))
        agents = mean(with_fields(road, fields).agents for fields in draws)
    return float(recipe.get("hold", 1) / agents)
