"""Conversion of a car's readings in SI units to observations, and of actions to commands in SI.

The formulas run on NumPy arrays for `controller`, and on `onnx_graph.Tensor`s for `export`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from traffic_gym.deployment.readings import reading_of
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
_MAX_BRAKING = 9.0  # m/s^2, a car's on a dry road. The bold IDM alone would ask for hundreds.
_MAX_SPEED = 1000.0  # m/s. A faster reading is clipped, since the IDM would overflow to NaN.

# Convoy's limits on acceleration, as NumPy functions. What they call must run on arrays too.
_BOUNDS = [*map(on_arrays, (rules.action_unit, rules.far_gap, rules.close_up, rules.upper_bound))]
_CALLEES = {"idm_share": on_arrays(idm_share), "bold_driver": on_arrays(rules.bold_driver)}
for _formula in _BOUNDS:
    _formula.__globals__.update(_CALLEES, where=np.where)
_action_unit, _far_gap, _close_up, _upper_bound = _BOUNDS


class OnDemand(dict[str, Values]):
    """Readings that come from `supply` on first use, so that the keys show which are needed."""

    def __init__(self, supply: Callable[[str], Values]) -> None:
        self._supply = supply

    def __missing__(self, name: str) -> Values:
        return self.setdefault(name, self._supply(name))


class Conversion(ABC):
    """One road's conversion to and from SI units. Readings are named like observation columns."""

    fields: tuple[str, ...]  # The config fields on which the conversion depends.
    scale: Mapping[str, float] = {}  # Settings outside the task's config, such as top_speed.
    derived: tuple[str, ...] = ()  # The columns that are computed from other readings.

    def __init__(self, task: Task[Any]) -> None:
        self.task, self.step_seconds = task, float(task.scenery.step_seconds)
        top_speed = self.scale.get("top_speed", task.scenery.top_speed)
        sets_top_speed = "top_speed" in (*self.fields, *self.scale)
        self.readings = {
            name: reading_of(name, high, top_speed, sets_top_speed)
            for name, high, _ in task.features
            if name not in self.derived
        }

    def observed(self, readings: Readings, columns: Sequence[int]) -> Values:
        """Return these observation columns, as (car, column) in [-1, 1]."""
        features = [self.task.features[column] for column in columns]
        values = np.stack([self._column(feature.name, readings) for feature in features], axis=1)
        lows, scales = np.array([f.low for f in features]), self.task.feature_scales()[[*columns]]
        return np.minimum(np.maximum((values - lows) * scales - 1, -1), 1)

    @abstractmethod
    def _column(self, name: str, readings: Readings) -> Values:
        """Return one column in the road's own units, before scaling."""

    @abstractmethod
    def commands(self, action: Sequence[Values], readings: Readings) -> dict[str, Values]:
        """Return SI commands. `action` has an array per dimension, and may omit the steering."""


def _nonnegative(speed: Values) -> Values:
    """Clip a speed at 0, since a noisy sensor may show a standing car as reversing."""
    return np.maximum(speed, 0)


class ConvoyUnits(Conversion):
    """Convoy and Freeway, matching `observer.observe_own_lane` and `rules.command`.

    Unlike the road, the commands never brake harder than a real car can, even without
    `max_braking`. They come before any `actuator_lag`, which is the car's own.
    """

    fields = ("step_seconds", "preview", "v2x", "lanes", "max_braking", "actuator_lag")
    derived = ("acceleration", "speed_difference", "time_gap")

    def _column(self, name: str, readings: Readings) -> Values:
        if name == "acceleration":
            return (readings["speed"] - readings[LAST_SPEED]) / self.step_seconds
        if name == "speed_difference":
            return readings["ahead_speed"] - readings["speed"]
        if name == "time_gap":
            return readings["gap"] / (_nonnegative(readings["speed"]) + 2)
        return readings[name]

    def commands(self, action: Sequence[Values], readings: Readings) -> dict[str, Values]:
        pedal, sides = action[0], _SIDES if len(action) > 1 else {}
        speed = np.minimum(_nonnegative(readings["speed"]), _MAX_SPEED)
        ahead, gap = readings["ahead_speed"], readings["gap"]
        change = 0 * speed
        for side, sign in sides.items():
            goes = (sign * action[1] > STEERING) & (readings[f"{side}_free"] > 0.5)
            # As on the road, it changes lane first, and accelerates behind its new leader.
            ahead = np.where(goes, readings[f"{side}_speed_ahead"], ahead)
            gap = np.where(goes, readings[f"{side}_gap_ahead"], gap)
            change = np.where(goes, sign, change)
        ahead = np.maximum(ahead, -_MAX_SPEED)
        request = _close_up(pedal * _action_unit(pedal), gap > _far_gap(speed), speed, ahead)
        bounded = np.minimum(request, _upper_bound(self.task.setup, speed, ahead, gap))
        bounded = np.maximum(bounded, -(self.task.setup.max_braking or _MAX_BRAKING))
        if not self.task.setup.lag_share:  # A lagging car needs the whole command to stop in time.
            bounded = np.maximum(bounded, -speed / self.step_seconds)
        commands = {"acceleration": bounded}
        if self.task.action_numbers > 1:
            commands["lane_change"] = change.astype(np.int64)
        return commands


class RingUnits(Conversion):
    fields = ("length", "cars", "top_speed", "levels", "drivers")

    def _column(self, name: str, readings: Readings) -> Values:
        standing_gap = STANDING_METRES - self.task.scenery.car_cells
        return readings[name] - standing_gap if name.endswith("gap") else readings[name]

    def commands(self, action: Sequence[Values], readings: Readings) -> dict[str, Values]:
        return {"desired_speed": np.take_along_axis(self.task.setup.caps, action[0], axis=0)}


class PaceCarUnits(Conversion):
    """PaceCar as on SUMO's ring, but with rounded distances, since a car has no grid of cells."""

    fields = ("length", "cars", "v_max")

    def __init__(self, task: Task[Any], ring: SumoConfig) -> None:
        self.scale = {"top_speed": ring.top_speed}
        super().__init__(task)
        self.step_seconds = STEP_SECONDS
        self._speed_unit = ring.top_speed / task.config.v_max  # The m/s of one cell per step.
        self._cell_metres, self._car_metres = ring.standing_metres, ring.car_metres

    def _column(self, name: str, readings: Readings) -> Values:
        value = readings[name]
        if name.endswith("gap"):
            return np.rint((value + self._car_metres) / self._cell_metres) - 1
        if name.endswith("distance"):
            return np.rint(value / self._cell_metres)
        if name == "mean_speed":
            return value / self._speed_unit
        return np.rint(value / self._speed_unit) if name.endswith("speed") else value

    def commands(self, action: Sequence[Values], readings: Readings) -> dict[str, Values]:
        speeds = np.arange(self.task.action_count) * self._speed_unit
        return {"desired_speed": np.take_along_axis(speeds, action[0], axis=0)}
