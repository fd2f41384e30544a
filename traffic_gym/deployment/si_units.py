"""From a car's readings in SI units to a road's columns, and from its actions to commands in SI.

The formulas run on NumPy arrays for `controller`, and on `tracing.Tensor`s for `export`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from traffic_gym.engine.compiler.jit import on_arrays
from traffic_gym.engine.task.task import Task
from traffic_gym.roads.convoy import rules
from traffic_gym.roads.convoy.lanes.changes import STEERING
from traffic_gym.roads.parts.idm import idm_share
from traffic_gym.roads.ring_road.config import STANDING_METRES
from traffic_gym.sumo.ring.config import STEP_SECONDS, SumoConfig

Values = Any  # A number for each car.
Readings = Mapping[str, Values]
LAST_SPEED = "last_speed"  # The one reading that comes from memory, and not from the user.
COMMAND_UNITS = {"acceleration": "m/s^2", "lane_change": "lanes leftward", "desired_speed": "m/s"}
_SIDES = {"left": 1, "right": -1}

_boldest, _far_gap = on_arrays(rules.boldest), on_arrays(rules.far_gap)
_closing_up = on_arrays(rules.closing_up)
# The kernels that it calls must run on arrays too.
_boldest.__globals__.update(
    idm_share=on_arrays(idm_share), bold_driver=on_arrays(rules.bold_driver)
)


class Reading(NamedTuple):
    """Outside its limits it is a mistake, and not merely out of a sensor's range."""

    unit: str
    low: float = -math.inf
    high: float = math.inf


class OnDemand(dict[str, Values]):
    """Readings that come from `supply` when first asked for, and so tell which are needed."""

    def __init__(self, supply: Callable[[str], Values]) -> None:
        self._supply = supply

    def __missing__(self, name: str) -> Values:
        return self.setdefault(name, self._supply(name))


class Conversion(ABC):
    """Readings are named like the columns of the observation."""

    fields: tuple[str, ...]  # Those that change its numbers.
    scale: Mapping[str, float] = {}  # What it was given beside the task's fields.
    worked_out: tuple[str, ...] = ()  # The columns that follow from the others.

    def __init__(self, task: Task[Any]) -> None:
        self.task, self.step_seconds = task, float(task.scenery.step_seconds)
        self.readings = {
            name: _reading(name, high)
            for name, high, _ in task.features
            if name not in self.worked_out
        }

    def observed(self, readings: Readings, columns: Sequence[int]) -> Values:
        """(car, column): these columns of the observation, from -1 to 1."""
        features = [self.task.features[column] for column in columns]
        values = np.stack([self._column(feature.name, readings) for feature in features], axis=1)
        lows, scales = np.array([f.low for f in features]), self.task.feature_scales()[[*columns]]
        return np.minimum(np.maximum((values - lows) * scales - 1, -1), 1)

    @abstractmethod
    def _column(self, name: str, readings: Readings) -> Values:
        """In the road's own units."""

    @abstractmethod
    def commands(self, action: Sequence[Values], readings: Readings) -> dict[str, Values]:
        """`action` has each of its numbers. That for steering is left out if no car steers."""


def _reading(name: str, high: float) -> Reading:
    if name.endswith(("free", "connected", "share", "lane")):
        return Reading("1", 0, high)
    if name == "vehicles_ahead":
        return Reading("1", 0)
    return Reading("m" if "gap" in name or "distance" in name else "m/s")


def _forward(speed: Values) -> Values:
    """A noisy sensor may show a standing car as reversing."""
    return np.maximum(speed, 0)


class BehindADrive(Conversion):
    """Convoy and Freeway, as `observer.observe_own_lane` and `commanding.command` treat a car."""

    fields = ("step_seconds", "preview", "lanes")
    worked_out = ("acceleration", "speed_difference", "time_gap")

    def _column(self, name: str, readings: Readings) -> Values:
        if name == "acceleration":
            return (readings["speed"] - readings[LAST_SPEED]) / self.step_seconds
        if name == "speed_difference":
            return readings["ahead_speed"] - readings["speed"]
        if name == "time_gap":
            return readings["gap"] / (_forward(readings["speed"]) + 2)
        return readings[name]

    def commands(self, action: Sequence[Values], readings: Readings) -> dict[str, Values]:
        pedal, sides = action[0], _SIDES if len(action) > 1 else {}
        speed, ahead, gap = _forward(readings["speed"]), readings["ahead_speed"], readings["gap"]
        change = 0 * speed
        for side, sign in sides.items():
            goes = (sign * action[1] > STEERING) & (readings[f"{side}_free"] > 0.5)
            # As on the road, it changes lane first, and accelerates behind its new leader.
            ahead = np.where(goes, readings[f"{side}_speed_ahead"], ahead)
            gap = np.where(goes, readings[f"{side}_gap_ahead"], gap)
            change = np.where(goes, sign, change)
        asked = pedal * np.where(pedal > 0, rules.THROTTLE, rules.BRAKE)
        asked = np.where(gap > _far_gap(speed), np.maximum(asked, _closing_up(speed, ahead)), asked)
        bounded = np.minimum(asked, _boldest(self.task.setup, speed, ahead, gap))
        commands = {"acceleration": np.maximum(bounded, -speed / self.step_seconds)}
        if self.task.action_numbers > 1:
            commands["lane_change"] = change.astype(np.int64)
        return commands


class RingInMetres(Conversion):
    fields = ("length", "cars", "top_speed", "levels", "drivers")

    def _column(self, name: str, readings: Readings) -> Values:
        kept_standing = STANDING_METRES - self.task.scenery.car_cells
        return readings[name] - kept_standing if name.endswith("gap") else readings[name]

    def commands(self, action: Sequence[Values], readings: Readings) -> dict[str, Values]:
        return {"desired_speed": np.take_along_axis(self.task.setup.caps, action[0], axis=0)}


class PaceCarAsInSumo(Conversion):
    """SUMO's ring puts fronts into cells. A car has no such grid, so it rounds distances."""

    fields = ("length", "cars", "v_max")

    def __init__(self, task: Task[Any], ring: SumoConfig) -> None:
        super().__init__(task)
        self.step_seconds = STEP_SECONDS
        self.scale, self._level = {"top_speed": ring.top_speed}, ring.top_speed / task.config.v_max
        self._cell, self._car = ring.standing_metres, ring.car_metres

    def _column(self, name: str, readings: Readings) -> Values:
        value = readings[name]
        if name.endswith("gap"):
            return np.rint((value + self._car) / self._cell) - 1
        if name.endswith("distance"):
            return np.rint(value / self._cell)
        if name == "mean_speed":
            return value / self._level
        return np.rint(value / self._level) if name.endswith("speed") else value

    def commands(self, action: Sequence[Values], readings: Readings) -> dict[str, Values]:
        speeds = np.arange(self.task.action_count) * self._level
        return {"desired_speed": np.take_along_axis(speeds, action[0], axis=0)}
