"""Metrics from single cars' trajectories: comfort, jams, lane changes and close calls."""

from typing import Any, Protocol

import numpy as np

from traffic_gym.analysis.jams import JamTracker
from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import i32, inlined, kernel
from traffic_gym.engine.compiler.outputs import LOW_TTC_SECONDS
from traffic_gym.engine.task.cars import Cars, gather_columns, match_columns
from traffic_gym.engine.task.features import comfort_metrics
from traffic_gym.engine.task.task import Task
from traffic_gym.evaluation.metrics.safety import SAFETY_METRICS

JAM_METRICS = ("jam_origin", "jam_duration", "jam_width", "jam_alive")
_CAR_METRICS = ("hard_braking", "acceleration_sd", "lane_changes", "low_ttc", "wave_gain")
TRAJECTORY_METRICS = (*_CAR_METRICS, *SAFETY_METRICS, "jam_count", *JAM_METRICS)
_CAR_STEPS, _CHANGES, _SQUARES, _BRAKINGS = range(4)  # The rows of `_Comfort`'s totals.
_LANE_CHANGES, _CELLS = range(2)  # The rows of `_LaneChanges`'s totals.


class Tracker(Protocol):
    """Accumulates metrics. It must copy what it keeps of `cars`: the next step may overwrite it."""

    def update(self, cars: Cars) -> None: ...

    def by_episode(self) -> dict[str, Array]: ...


def trackers(task: Task[Any], cars: Cars) -> list[Tracker]:
    optional = {"lane_changes": _LaneChanges, "low_ttc": _CloseCalls}
    kinds: Any = (
        _Comfort,
        *[_Jams] * bool(task.scenery.jam_cells),
        *map(optional.__getitem__, task.trajectory_metrics),
    )
    return [kind(task, cars) for kind in kinds]


class _Comfort:
    """Tracks hard braking and the spread of accelerations, over all cars."""

    def __init__(self, task: Task[Any], cars: Cars) -> None:
        self._hard_braking, self._steps = task.scenery.hard_braking - 1e-9, 0
        self._ids, self._speed = cars.id, cars.speed.astype(float)
        self._totals = np.zeros((4, len(cars.id)))

    def update(self, cars: Cars) -> None:
        if cars.id is not self._ids:
            self._speed = gather_columns(self._speed, match_columns(self._ids, cars.id), np.nan)
            self._ids = cars.id
        self._steps += 1
        this_step = np.zeros(self._totals.shape)
        by_car = cars.speed.dtype.kind == "i" and not cars.speed.flags.f_contiguous
        add = _add_integer_changes if by_car else _add_changes
        add(self._speed, cars.speed, self._hard_braking, this_step)
        self._totals += this_step

    def by_episode(self) -> dict[str, Array]:
        return comfort_metrics(self._steps, *self._totals)


@inlined
def _speed_change(
    before: Array, speed: Array, env: int, car: int, hard: float
) -> tuple[bool, float, bool]:
    """Return whether a car's speed change is known, the change, and whether it is hard braking.

    `before` holds the previous speeds, NaN for a new or absent car, and is updated in place.
    """
    change = speed[env, car] - before[env, car]
    before[env, car] = speed[env, car]
    is_known = not np.isnan(change)
    change = change if is_known else 0.0
    return is_known, change, is_known & (change <= -hard)


@kernel
def _add_changes(before: Array, speed: Array, hard: float, totals: Array) -> None:
    """Add one step's speed changes to `totals`. This vectorises if the env axis is contiguous."""
    for car in range(speed.shape[1]):
        for env in range(len(speed)):
            known, change, brakes = _speed_change(before, speed, env, car, hard)
            totals[_CAR_STEPS, env] += known
            totals[_CHANGES, env] += change
            totals[_SQUARES, env] += change * change
            totals[_BRAKINGS, env] += brakes


@kernel
def _add_integer_changes(before: Array, speed: Array, hard: float, totals: Array) -> None:
    """Like `_add_changes`, but vectorised over cars: integer sums are exact in any order."""
    for env in range(len(speed)):
        cars = changes = squares = brakings = 0
        for car in range(speed.shape[1]):
            known, change, brakes = _speed_change(before, speed, env, car, hard)
            cars, changes = cars + known, changes + i32(change)
            squares, brakings = squares + i32(change) * i32(change), brakings + brakes
        totals[_CAR_STEPS, env], totals[_CHANGES, env] = cars, changes
        totals[_SQUARES, env], totals[_BRAKINGS, env] = squares, brakings


class _Jams:
    def __init__(self, task: Task[Any], cars: Cars) -> None:
        self._horizon, self._envs = task.config.horizon, len(cars.id)
        self._tracker = JamTracker(task.scenery)

    def update(self, cars: Cars) -> None:
        self._tracker.update(cars)

    def by_episode(self) -> dict[str, Array]:
        env, origin, duration, width = self._tracker.jams()
        measures = origin, duration, width, origin + duration > self._horizon
        count = np.bincount(env, minlength=self._envs).astype(float)
        means = (np.bincount(env, one, self._envs) / np.maximum(count, 1) for one in measures)
        return {"jam_count": count, **dict(zip(JAM_METRICS, means, strict=True))}


class _LaneChanges:
    """Tracks lane changes per car-kilometre, on a closed road with speeds in cells per step."""

    def __init__(self, task: Task[Any], cars: Cars) -> None:
        self._lane, self._cell_km = cars.lane.astype(np.int8), task.scenery.cell_metres / 1000
        self._totals = np.zeros((2, len(cars.id)), np.int64)

    def update(self, cars: Cars) -> None:
        _add_lane_changes(self._lane, cars.lane, cars.speed, self._totals)

    def by_episode(self) -> dict[str, Array]:
        changes, cells = self._totals
        return {"lane_changes": changes / (np.maximum(cells, 1) * self._cell_km)}


@kernel
def _add_lane_changes(before: Array, lane: Array, speed: Array, totals: Array) -> None:
    for env in range(len(lane)):
        changes = cells = 0
        for car in range(lane.shape[1]):
            changes, cells = changes + (lane[env, car] != before[env, car]), cells + speed[env, car]
            before[env, car] = lane[env, car]
        totals[_LANE_CHANGES, env] += changes
        totals[_CELLS, env] += cells


class _CloseCalls:
    """Tracks the share of cars with a low time to collision, on a one-lane ring in metres."""

    def __init__(self, task: Task[Any], cars: Cars) -> None:
        self._ring_m, self._car_m = float(task.scenery.ring_cells), float(task.scenery.car_cells)
        self._close, self._car_steps = np.zeros(len(cars.id)), 0

    def update(self, cars: Cars) -> None:
        self._car_steps += cars.id.shape[1]
        _add_close_calls(cars.position.T, cars.speed.T, self._ring_m, self._car_m, self._close)

    def by_episode(self) -> dict[str, Array]:
        return {"low_ttc": self._close / self._car_steps}


@kernel
def _add_close_calls(
    position: Array, speed: Array, ring: float, car_metres: float, close: Array
) -> None:
    """Count each env's close calls. Arrays are (car, env), and car i + 1 is ahead of car i."""
    for car in range(len(speed)):
        ahead = (car + 1) % len(speed)
        for env in range(speed.shape[1]):
            distance = position[ahead, env] - position[car, env]
            gap = distance + ring * (distance <= 0) - car_metres
            closing = speed[car, env] - speed[ahead, env]
            close[env] += (closing > 0) & (gap < LOW_TTC_SECONDS * closing)
