"""The IDM values that best reproduce one pair."""

import numpy as np
from scipy.optimize import Bounds, minimize

from traffic_gym.calibration.replay import Replay
from traffic_gym.core.arrays import Array

RANGES = {"accel": (0.3, 4.0), "decel": (0.5, 5.0), "tau": (0.3, 3.0), "minGap": (0.5, 8.0)}
_LOW, _HIGH = np.array(list(RANGES.values())).T[:, :, None]
_COUNT, _NUDGE = len(RANGES), 1e-4
# The search runs in the unit cube, on a log scale. Its points are (parameter, point).
_CUBE = Bounds(np.zeros(_COUNT), np.ones(_COUNT))
_GRID = np.indices((5,) * _COUNT).reshape(_COUNT, -1) / 4
_NEIGHBOURS = _NUDGE * np.hstack([np.eye(_COUNT), -np.eye(_COUNT)])


def best_driver(replay: Replay) -> Array:
    """A grid finds the valley, and SLSQP its floor. Nothing here is random."""

    def losses(points: Array) -> Array:
        # The logarithm makes the tolerance a relative one.
        return np.log(replay.errors(_drivers_at(points)).sum(axis=0) + 0.01)

    def loss_and_slope(point: Array) -> tuple[float, Array]:
        near = losses(point[:, None] + _NEIGHBOURS)
        return near.mean(), (near[:_COUNT] - near[_COUNT:]) / (2 * _NUDGE)

    start = _GRID[:, losses(_GRID).argmin()]
    found = minimize(loss_and_slope, start, jac=True, method="SLSQP", bounds=_CUBE, tol=1e-6)
    return _drivers_at(found.x.clip(0, 1)[:, None])[:, 0].round(4)


def _drivers_at(points: Array) -> Array:
    return _LOW * (_HIGH / _LOW) ** points
