"""Simulation of IDM cars behind a recorded leader, and the search for the best-fitting driver."""

import math
from typing import Self

import numpy as np
from scipy.optimize import Bounds, minimize

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import kernel
from traffic_gym.roads.convoy.rules import LEAST_GAP, OVER_TOP
from traffic_gym.roads.parts.idm import idm_share
from traffic_gym.storage.drives.pairs import Pair

_STEP_RANGE = 0.01, 0.5  # Seconds: the shortest and the longest step that Convoy allows.
_SPEED, _LEADER_SPEED, _GAP = range(3)  # Rows of a recording.
_MIN_RMS_SPEED = 0.1  # m/s: the least RMS by which a speed's error is divided.
RANGES = {"accel": (0.3, 4.0), "decel": (0.5, 5.0), "tau": (0.3, 3.0), "minGap": (0.5, 8.0)}
_LOW, _HIGH = np.array(list(RANGES.values())).T[:, :, None]
_DIMENSIONS = len(RANGES)
_EPSILON = 1e-4  # The step of the finite differences.
# The search runs in the unit cube, on a log scale. Arrays of points are (parameter, point).
_CUBE = Bounds(np.zeros(_DIMENSIONS), np.ones(_DIMENSIONS))
_GRID = np.indices((5,) * _DIMENSIONS).reshape(_DIMENSIONS, -1) / 4
_NEIGHBOURS = _EPSILON * np.hstack([np.eye(_DIMENSIONS), -np.eye(_DIMENSIONS)])


class Replay:
    """A leader-follower pair at even steps. `drivers` are (parameter, driver), as in RANGES."""

    def __init__(self, step: float, recorded: Array) -> None:
        self.step, self._recorded = step, np.ascontiguousarray(recorded)
        self.speed, self.gap = self._recorded[_SPEED], self._recorded[_GAP]
        speed, gap = np.sqrt(np.mean(self._recorded[[_SPEED, _GAP]] ** 2, axis=1))
        self._norms = np.array([[gap], [max(speed, _MIN_RMS_SPEED)]]) * math.sqrt(len(self.gap))

    @classmethod
    def of(cls, pair: Pair) -> Self:
        """Resample a pair at its median step, split evenly if that is too long for Convoy."""
        usual = float(np.median(np.diff(pair.times)))
        step = max(usual / math.ceil(usual / _STEP_RANGE[1] - 1e-3), _STEP_RANGE[0])
        times = step * np.arange(int(pair.times[-1] / step + 1e-3) + 1)
        return cls(step, np.array([np.interp(times, pair.times, values) for values in pair[1:]]))

    @property
    def times(self) -> Array:
        return self.step * np.arange(len(self.gap))

    def halves(self) -> list["Replay"]:
        """Split the recording in two. Each half starts its cars from its own first sample."""
        return [Replay(self.step, half) for half in np.array_split(self._recorded, 2, axis=1)]

    def errors(self, drivers: Array) -> Array:
        """Return (2, driver): the gap's and the speed's RMSE, each divided by its recorded RMS."""
        return np.sqrt(self._simulate(drivers)[0]) / self._norms

    def gaps(self, driver: Array) -> Array:
        return self._simulate(driver[:, None])[1]

    def _simulate(self, drivers: Array) -> tuple[Array, Array]:
        cars, gaps = np.empty((5, drivers.shape[1])), np.empty(len(self.gap))
        _follow(self.step, self._recorded, np.ascontiguousarray(drivers), cars, gaps)
        return cars[:2], gaps


@kernel
def _follow(step: float, recorded: Array, drivers: Array, cars: Array, gaps: Array) -> None:
    """Simulate one car for each driver behind the recorded leader, as Convoy would but in float64.

    `cars[:2]` get each car's summed squared gap and speed errors, and `gaps` gets car 0's gaps.
    """
    gap_squares, speed_squares = cars[0], cars[1]
    speeds, car_gaps, braking = cars[2], cars[3], cars[4]
    accel, decel, tau, min_gap = drivers[0], drivers[1], drivers[2], drivers[3]
    for car in range(len(car_gaps)):
        gap_squares[car] = speed_squares[car] = 0.0
        speeds[car], car_gaps[car] = recorded[_SPEED, 0], recorded[_GAP, 0]
        braking[car] = 0.5 / math.sqrt(accel[car] * decel[car])
    gaps[0] = car_gaps[0]
    for at in range(1, len(gaps)):
        ahead, next_ahead = recorded[_LEADER_SPEED, at - 1], recorded[_LEADER_SPEED, at]
        true_speed, true_gap = recorded[_SPEED, at], recorded[_GAP, at]
        # Derive the leader's move from the recorded gaps and speeds, so a fit can match both.
        leader_move = true_gap - recorded[_GAP, at - 1]
        leader_move += step * (recorded[_SPEED, at - 1] + true_speed) / 2
        for car in range(len(car_gaps)):
            speed, floored = speeds[car], max(car_gaps[car], LEAST_GAP)
            share = idm_share(speed, ahead, floored, OVER_TOP, min_gap[car], tau[car], braking[car])
            new = max(speed + step * accel[car] * share, 0.0)
            gap = car_gaps[car] + leader_move - step * (speed + new) / 2
            speeds[car] = new = min(new, next_ahead) if gap < LEAST_GAP else new
            car_gaps[car] = gap = max(gap, LEAST_GAP)
            gap_squares[car] += (gap - true_gap) ** 2
            speed_squares[car] += (new - true_speed) ** 2
        gaps[at] = car_gaps[0]


def best_driver(replay: Replay) -> Array:
    """Minimise the sum of both errors (Punzo et al.) by a fixed grid search and then SLSQP."""

    def losses(points: Array) -> Array:
        # The logarithm makes the tolerance a relative one.
        return np.log(replay.errors(_drivers_at(points)).sum(axis=0) + 0.01)

    def loss_and_gradient(point: Array) -> tuple[float, Array]:
        near = losses(point[:, None] + _NEIGHBOURS)
        return near.mean(), (near[:_DIMENSIONS] - near[_DIMENSIONS:]) / (2 * _EPSILON)

    start = _GRID[:, losses(_GRID).argmin()]
    found = minimize(loss_and_gradient, start, jac=True, method="SLSQP", bounds=_CUBE, tol=1e-6)
    return _drivers_at(found.x.clip(0, 1)[:, None])[:, 0].round(4)


def _drivers_at(points: Array) -> Array:
    return _LOW * (_HIGH / _LOW) ** points
