"""The sliders of `traffic-gym play`: the only fields that the page may set, and their ranges."""

import math
from typing import Any, NamedTuple

from traffic_gym.engine.task.config import TaskConfig
from traffic_gym.engine.task.task import Task
from traffic_gym.viewer.scene import shipped_road

_CHANCE = 0, 1, 0.01
_MOST_SLIDERS = 6
# The low end, the high end and the step of each shipped road's main fields.
_MAIN_FIELDS: dict[str, dict[str, tuple[float, float, float]]] = {
    "cell_ring": {"cars": (1, 80, 1), "controlled": (0, 30, 1), "p": _CHANCE, "p0": _CHANCE},
    "cell_motorway": {"cars": (2, 400, 1), "controlled": (0, 200, 1), "v_max_mean": (3, 7, 0.1)},
    "platoon": {"cars": (2, 60, 1), "controlled": (0, 20, 1), "delay": (0, 2, 0.1)},
    "open_road": {"p_controlled": _CHANCE, "fluctuation": (0, 8, 1)},
    "merge": {"p_entrance": _CHANCE, "p_ramp": (0, 0.5, 0.01), "p_controlled": _CHANCE},
    "ring_road": {"cars": (2, 200, 1), "controlled": (0, 30, 1), "length": (100, 3000, 10)},
    "convoy": {"cars": (1, 400, 1), "controlled": (0, 60, 1), "trucks": (0, 0.5, 0.01)},
}
# For the shipped fields whose names would tell a class nothing.
_LABELS = {
    "p": "slowdown chance",
    "p0": "slow-start chance",
    "v_max_mean": "mean top speed",
    "delay": "reaction time (s)",
    "p_controlled": "controlled share",
    "p_entrance": "entrance inflow",
    "p_ramp": "ramp inflow",
    "length": "length (m)",
    "trucks": "truck share",
}


class Slider(NamedTuple):
    name: str
    label: str
    low: float
    high: float
    step: float
    meaning: str


def sliders_of(task: Task[Any]) -> list[Slider]:
    """Return a task's sliders. Each range is widened to hold the task's own value."""
    config, road = task.config, shipped_road(task)
    ranges = dict(_MAIN_FIELDS[road]) if road else _numeric_fields(config)
    if road == "convoy":  # The lanes must divide the cars evenly.
        ranges["cars"] = config.lane_count, 200 * config.lane_count, config.lane_count
    sliders = []
    for name, (low, high, step) in ranges.items():
        value, label = slider_value(task, name), _LABELS.get(name, name) if road else name
        ends = min(low, value), max(high, value)
        sliders.append(Slider(name, label, *ends, step, config.meaning(name)))
    return sliders


def slider_value(task: Task[Any], name: str) -> float:
    """Return a field as a number, also where it is None, "all" or a list of cars."""
    value = getattr(task.config, name)
    if isinstance(value, int | float):
        return value
    return task.agents if name == "controlled" else task.config.number(name)


def _numeric_fields(config: TaskConfig) -> dict[str, tuple[float, float, float]]:
    """Return ranges for the first numbers among a user's fields: up to four times their size."""
    ranges: dict[str, tuple[float, float, float]] = {}
    for name, field in type(config).model_fields.items():
        value = getattr(config, name)
        if name in TaskConfig.model_fields or type(value) not in (int, float):
            continue
        is_whole = isinstance(value, int) and field.annotation is not float
        reach = max(4 * abs(value), 10 if is_whole else 1)
        low = max([-reach * (value < 0), *(b.ge for b in field.metadata if hasattr(b, "ge"))])
        high = min([reach, *(b.le for b in field.metadata if hasattr(b, "le"))])
        if low < high:
            fine = 10.0 ** (math.floor(math.log10(high - low)) - 2)
            ranges[name] = low, high, 1 if is_whole else fine
    return dict(list(ranges.items())[:_MOST_SLIDERS])
