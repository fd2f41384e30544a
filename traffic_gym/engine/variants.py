"""Putting a user's reward and observation in the place of a task's own."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.bare_roads import BareRoads
from traffic_gym.engine.measures import REWARD
from traffic_gym.engine.task import Task
from traffic_gym.engine.traffic import Before, Traffic

TrafficFunction = Callable[[Traffic], ArrayLike]
_ROUNDING = 1e-5


def remember(roads: BareRoads) -> Before:
    """What `Traffic.last_speed` needs from before a step."""
    if "speed" in roads.task.car_arrays:
        return Before(roads.car_array("speed"), None)
    cars = roads.cars()
    return Before(cars.speed, cars.id)


def apply_changes(
    roads: BareRoads, before: Before | None, actions: Array, observations: Array, measures: Array
) -> tuple[Array, Array]:
    """The variant's observations and measures. `before` is None after a reset."""
    empty = observations[..., 0] <= 0 if roads.task.has_slots else None
    for change in roads.task.entry.changes:
        traffic = Traffic(roads, before, actions, observations, measures)
        if change.reward and before is not None:
            measures = measures.copy()
            measures[REWARD] = _rewards(change.name, change.reward, traffic, roads.size)
        if change.observation and roads.task.agents:
            observations = _observations(change.name, change.observation, traffic, empty)
        traffic.expire()
    return observations, measures


def probe_observation(task: Task[Any]) -> tuple[int, ...]:
    """The shape of what a variant's function lets one car observe."""
    roads = BareRoads(task, 2 if task.agents != 2 else 3)  # So that swapped axes show.
    roads.start(np.arange(roads.size, dtype=np.uint64))
    return apply_changes(roads, None, roads.no_actions, *roads.look())[0].shape[2:]


def check_shape(task: Task[Any], observations: Array) -> None:
    """Refuse observations whose shape is not the one that the probe found."""
    if observations.shape[2:] != task.observation_shape:
        change = next(c for c in reversed(task.entry.changes) if c.observation)
        problem = f"the shape {observations.shape[2:]} for a car, after {task.observation_shape}"
        raise _wrong_result(change.name, "observation", change.observation, problem)


def _rewards(variant: str, function: TrafficFunction, traffic: Traffic, envs: int) -> Array:
    values = _numbers(variant, "reward", function, traffic)
    if values.shape != (envs,):
        problem = f"shape {values.shape}. Return one number an env: shape ({envs},)"
        raise _wrong_result(variant, "reward", function, problem)
    if not np.isfinite(values).all():
        raise _wrong_result(variant, "reward", function, "NaN or an infinity")
    return values


def _observations(
    variant: str, function: TrafficFunction, traffic: Traffic, empty: Array | None
) -> Array:
    values, rows = _numbers(variant, "observation", function, traffic), traffic.action.shape
    if values.shape[:2] != rows or not values.size:
        problem = f"shape {values.shape}. Return (env, agent, ...), starting with {rows}"
        raise _wrong_result(variant, "observation", function, problem)
    values = np.array(values if values.ndim > 2 else values[..., None], np.float32, order="C")
    if empty is not None:
        values[empty] = 0
    farthest = max(-values.min(), values.max())
    if not farthest <= 1 + _ROUNDING:
        found = "NaN" if np.isnan(farthest) else f"{values.flat[np.abs(values).argmax()]:g}"
        raise _wrong_result(variant, "observation", function, f"{found}. Scale it into [-1, 1]")
    return values.clip(-1, 1) if farthest > 1 else values


def _numbers(variant: str, part: str, function: TrafficFunction, traffic: Traffic) -> Array:
    result = function(traffic)
    try:
        values = np.asarray(result)
    except ValueError:  # Rows of different lengths.
        values = np.asarray(None)
    if values.dtype.kind not in "biuf":
        problem = f"a {type(result).__name__} that is no array of numbers"
        raise _wrong_result(variant, part, function, problem)
    return values


def _wrong_result(variant: str, part: str, function: object, problem: str) -> InputError:
    name = getattr(function, "__name__", None) or repr(function)
    return InputError(f"{variant}'s {part} function {name} returned {problem}.")
