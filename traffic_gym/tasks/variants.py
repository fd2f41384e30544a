"""Putting a user's reward and observation in the place of a task's own."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.tasks.figures import REWARD
from traffic_gym.tasks.traffic import Before, Traffic

if TYPE_CHECKING:
    from traffic_gym.tasks.batch import Batch

TrafficFunction = Callable[[Traffic], ArrayLike]
_ROUNDING = 1e-5


class Change(NamedTuple):
    """What one variant changes of the task below it."""

    name: str
    reward: TrafficFunction | None
    observation: TrafficFunction | None


def remember(batch: "Batch") -> Before:
    """What `Traffic.last_speed` needs from before a step."""
    if "speed" in batch.task.car_arrays:
        return Before(batch.car_array("speed"), None)
    cars = batch.cars()
    return Before(cars.speed, cars.id)


def apply_changes(
    batch: "Batch", before: Before | None, actions: Array, observations: Array, figures: Array
) -> tuple[Array, Array]:
    """The variant's observations and figures. `before` is None after a reset."""
    empty = ~batch.filled(observations) if batch.task.has_slots else None
    for change in batch.task.entry.changes:
        traffic = Traffic(batch, before, actions, observations, figures)
        if change.reward and before is not None:
            figures = figures.copy()
            figures[REWARD] = _rewards(change.name, change.reward, traffic, batch.size)
        if change.observation and batch.task.agents:
            observations = _observations(change.name, change.observation, traffic, empty)
        traffic.expire()
    return observations, figures


def _rewards(variant: str, function: TrafficFunction, traffic: Traffic, envs: int) -> Array:
    values = _numbers(variant, "reward", function, traffic)
    if values.shape != (envs,):
        problem = f"shape {values.shape}. Return one number an env: shape ({envs},)"
        raise wrong_result(variant, "reward", function, problem)
    if not np.isfinite(values).all():
        raise wrong_result(variant, "reward", function, "NaN or an infinity")
    return values


def _observations(
    variant: str, function: TrafficFunction, traffic: Traffic, empty: Array | None
) -> Array:
    values, rows = _numbers(variant, "observation", function, traffic), traffic.action.shape
    if values.shape[:2] != rows or not values.size:
        problem = f"shape {values.shape}. Return (env, agent, ...), starting with {rows}"
        raise wrong_result(variant, "observation", function, problem)
    values = np.array(values if values.ndim > 2 else values[..., None], np.float32, order="C")
    if empty is not None:
        values[empty] = 0
    farthest = max(-values.min(), values.max())
    if not farthest <= 1 + _ROUNDING:
        found = "NaN" if np.isnan(farthest) else f"{values.flat[np.abs(values).argmax()]:g}"
        raise wrong_result(variant, "observation", function, f"{found}. Scale it into [-1, 1]")
    return values.clip(-1, 1) if farthest > 1 else values


def _numbers(variant: str, part: str, function: TrafficFunction, traffic: Traffic) -> Array:
    result = function(traffic)
    try:
        values = np.asarray(result)
    except ValueError:  # Rows of different lengths.
        values = np.asarray(None)
    if values.dtype.kind not in "biuf":
        problem = f"a {type(result).__name__} that is no array of numbers"
        raise wrong_result(variant, part, function, problem)
    return values


def wrong_result(variant: str, part: str, function: object, problem: str) -> InputError:
    name = getattr(function, "__name__", None) or repr(function)
    return InputError(f"{variant}'s {part} function {name} returned {problem}.")
