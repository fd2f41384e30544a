"""The scene: what the page must know of a task before its first step. Also the limit on size."""

import re
from inspect import getdoc
from typing import Any

from traffic_gym.catalog import CATALOG
from traffic_gym.core.errors import InputError
from traffic_gym.core.limits import MAX_REPLAY_BYTES, check_size
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.task.config import disturbances
from traffic_gym.engine.task.task import Task
from traffic_gym.engine.task.units import is_fuel, si_scales, unit_of
from traffic_gym.engine.trace import headline_label

FORMAT = 1
_NUMBERS_A_CAR, _NUMBERS_A_STEP = 7, 8
_LONGEST_FIELD = 40  # In characters. A recorded drive's arrays would fill the title.


def shipped_road(task: Task[Any]) -> str | None:
    """Return the folder in `roads/` of a shipped task or its variant, or None for a user's road."""
    return next((row.road for row in CATALOG if row == task.entry.shipped), None)


def length_unit(task: Task[Any]) -> str:
    return "m" if task.scenery.in_metres else "cells"


def scene_of(task: Task[Any], seed: int) -> dict[str, Any]:
    road = task.scenery
    metres, seconds, speed = si_scales(road)
    over = next((m.over_episode for m in task.metrics if m.name == task.headline), "mean")
    return {
        "task": task.name,
        "about": (getdoc(type(task)) or "").partition("\n")[0],
        "seed": str(seed),  # JavaScript would round a large number.
        "fields": _changed_fields(task),
        "steps": task.config.horizon,
        "road": {
            "length": road.length,
            "lanes": road.lanes,
            "isRing": bool(road.ring_cells),
            "topSpeed": road.top_speed,
            "noisyCells": road.noisy_cells,
            "entrances": [{"first": e.first_cell, "cells": e.cells} for e in road.entrances],
            "leaders": road.leaders if road.length is None else 0,
            "inCells": not road.in_metres,
            "lengthUnit": length_unit(task),
            "speedUnit": road.speed_unit,
            "stepSeconds": seconds,
            "movePerSpeed": speed * seconds / metres,
        },
        "headline": {
            "label": headline_label(task.headline),
            "unit": unit_of(task.headline, road).name,
            "over": over if over in ("mean", "sum") else "last",
            "lessIsBetter": is_fuel(task.headline, road),
        },
        "features": _features(task),
        "sensing": _sensing(task),
    }


def _changed_fields(task: Task[Any]) -> list[str]:
    """List the fields that differ from the task's defaults, as NAME=VALUE."""
    try:
        usual = task.entry.config({}).model_dump(mode="json")
    except InputError:  # A user's road may have a field without a default.
        usual = {}
    own = task.config.model_dump(mode="json").items()
    pairs = (f"{name}={value}" for name, value in own if name not in usual or usual[name] != value)
    return [
        pair if len(pair) <= _LONGEST_FIELD else f"{pair.partition('=')[0]}=…" for pair in pairs
    ]


def _features(task: Task[Any]) -> list[dict[str, Any]]:
    if task.entry.observer:  # A variant's own observation declares no units or ranges.
        prefix = task.entry.observer
        names = (name.replace(prefix, "observation", 1) for name in task.observation_names)
        return [{"name": name, "unit": "", "range": None} for name in names]
    return [
        {"name": name, "unit": _feature_unit(task, name), "range": [low, high]}
        for name, high, low in task.features
    ]


def _sensing(task: Task[Any]) -> str:
    """Say why a car's observation may differ from the road as it is drawn."""
    road, errors = shipped_road(task), disturbances(task.config)
    delay = errors.get("sensor_delay", 0) * task.scenery.step_seconds
    delay += task.config.delay if road == "platoon" else 0
    reasons = {
        f"{delay:g} s late": delay,
        "with noise": "sensor_noise" in errors,
        "gaps 2.5 m short": road == "ring_road" and task.config.model == "idm",
    }
    return ", ".join(reason for reason, applies in reasons.items() if applies)


def _feature_unit(task: Task[Any], name: str) -> str:
    """Return the unit of a shipped road's feature. A user's road does not declare its units."""
    units = {
        "time_gap": "s",
        "acceleration": "m/s²",
        "speed|difference|move|v_max|slowest": task.scenery.speed_unit,
        "gap|distance|position|near": length_unit(task),
    }
    known = (unit for pattern, unit in units.items() if re.search(pattern, name))
    return next(known, "") if shipped_road(task) else ""


def bytes_a_step(task: Task[Any], panels: int) -> int:
    """Return the browser's memory for one step of `panels` episodes, at 8 bytes a number."""
    batch = Batch(task, 1)
    batch.reset(0)
    cars = _NUMBERS_A_CAR * batch.cars().id.shape[1]
    agents = task.agents * (len(task.observation_names) + task.action_numbers + 1)
    return 8 * panels * (_NUMBERS_A_STEP + cars + agents)


def check_replay_size(task: Task[Any], panels: int) -> None:
    """Refuse episodes that a browser could not hold, and say how many steps would fit."""
    size, steps = bytes_a_step(task, panels), task.config.horizon
    most = MAX_REPLAY_BYTES // size - 1
    shorter = f"Set horizon={most} or less, or show" if most > 0 else "Show"
    check_size(
        f"In the browser, {panels} x {steps:,} steps of {task.name}",
        size * (steps + 1),
        MAX_REPLAY_BYTES,
        f"{shorter} fewer policies or cars.",
    )
