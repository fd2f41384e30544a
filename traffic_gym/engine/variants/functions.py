"""Calling a variant's reward, observation, action and driver functions, and checking results."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from traffic_gym.core.arrays import Array, read_only
from traffic_gym.core.errors import InputError
from traffic_gym.engine.runtime.actions import check_actions
from traffic_gym.engine.task.features import ActionKind
from traffic_gym.engine.task.registry import Change
from traffic_gym.engine.variants.traffic import Traffic

TrafficFunction = Callable[[Traffic], ArrayLike]
RewardFunction = Callable[[Traffic], ArrayLike | Mapping[str, ArrayLike]]
ActionFunction = Callable[[Traffic, Array], ArrayLike]
_ROUNDING = 1e-5


class Rewards(NamedTuple):
    team: Array  # (env,)
    terms: dict[str, Array]  # (env,) each: the parts of the team reward.
    local: Array | None  # (env, agent), if any term is per car.


def rewards(change: Change, traffic: Traffic, filled: Array) -> Rewards:
    """Call a reward function and record its terms. `filled` marks the agents that have a car."""
    result = change.reward(traffic)  # type: ignore[misc]
    if not isinstance(result, Mapping):
        if change.found.get("terms"):
            raise wrong_result(change, "reward", "an array, after named terms")
        return Rewards(_checked_term(change, result, "", filled, per_car=False), {}, None)
    if not result or not all(isinstance(name, str) and name.isidentifier() for name in result):
        raise wrong_result(change, "reward", f"the terms {list(result)}. Name each by one word")
    terms = {
        name: _checked_term(change, term, f" for {name}", filled, per_car=True)
        for name, term in result.items()
    }
    kinds = {name: values.ndim == 2 for name, values in terms.items()}
    if change.found.setdefault("terms", kinds) not in (kinds, {}):
        problem = f"the terms {_term_labels(kinds)}, after {_term_labels(change.found['terms'])}"
        raise wrong_result(change, "reward", problem)
    if not change.found["terms"]:
        warnings.warn(
            f"{change.name}'s reward terms are added up, but are no metrics and give no local "
            "reward: the function could not be tried on a copy of itself beforehand.",
            stacklevel=1,
        )
    cars = np.maximum(filled.sum(axis=1), 1)
    team = {name: term.sum(axis=1) / cars if kinds[name] else term for name, term in terms.items()}
    own = [term if kinds[name] else term[:, None] for name, term in terms.items()]
    return Rewards(sum(team.values()), team, sum(own) * filled if any(kinds.values()) else None)  # type: ignore[arg-type]


def _term_labels(kinds: Mapping[str, bool]) -> list[str]:
    return [name + " (for each car)" * per_car for name, per_car in kinds.items()]


def _checked_term(change: Change, result: Any, where: str, filled: Array, per_car: bool) -> Array:
    values = _as_numbers(change, "reward", result)
    if per_car and values.shape == filled.shape:
        values = np.where(filled, values, 0)
    elif values.shape != filled.shape[:1]:
        way = "" if per_car else "a dict of named terms with "
        problem = (
            f"shape {values.shape}{where}. Return one number an env: shape {filled.shape[:1]}; or "
            f"{way}one for each controlled car: {filled.shape}"
        )
        raise wrong_result(change, "reward", problem)
    if not np.isfinite(values).all():
        raise wrong_result(change, "reward", f"NaN or an infinity{where}")
    return values.astype(float)  # Copy, as the function may reuse its array.


def observations(change: Change, traffic: Traffic, empty: Array | None) -> Array:
    values = _as_numbers(change, "observation", change.observation(traffic))  # type: ignore[misc]
    if values.shape[:2] != (rows := traffic.action.shape[:2]) or not values.size:
        problem = f"shape {values.shape}. Return (env, agent, ...), starting with {rows}"
        raise wrong_result(change, "observation", problem)
    values = np.array(values if values.ndim > 2 else values[..., None], np.float32, order="C")
    if empty is not None:
        values[empty] = 0
    farthest = max(-values.min(), values.max())
    if not farthest <= 1 + _ROUNDING:
        found = "NaN" if np.isnan(farthest) else f"{values.flat[np.abs(values).argmax()]:g}"
        raise wrong_result(change, "observation", f"{found}. Scale it into [-1, 1]")
    return values.clip(-1, 1) if farthest > 1 else values


def actions(
    change: Change, traffic: Traffic, given: Array, below: ActionKind, empty: Array | None
) -> Array:
    """Call an action function, and return validated actions for the base task."""
    values = _as_numbers(change, "action", change.action(traffic, read_only(given)))  # type: ignore[misc]
    if empty is not None and values.shape == (*empty.shape, *below.axes):
        values = np.where(empty[..., None] if below.axes else empty, 0, values)
    try:
        return check_actions(values, given.shape[:1], given.shape[1], below).copy()
    except InputError as error:
        problem = str(error).removeprefix("action: ").removesuffix(".")
        raise wrong_result(change, "action", f"what its base does not take: {problem}") from None


def speeds(change: Change, traffic: Traffic, shape: tuple[int, ...]) -> Array:
    values = _as_numbers(change, "driver", change.driver(traffic))  # type: ignore[misc]
    if values.shape != shape:
        problem = f"shape {values.shape}. Return a speed for each car: (env, car), here {shape}"
        raise wrong_result(change, "driver", problem)
    if np.isnan(values).any():
        raise wrong_result(change, "driver", "NaN")
    return values


def _as_numbers(change: Change, part: str, result: Any) -> Array:
    try:
        values = np.asarray(result)
    except ValueError:  # Rows of different lengths.
        values = np.asarray(None)
    if values.dtype.kind not in "biuf":
        raise wrong_result(change, part, f"a {type(result).__name__} that is no array of numbers")
    return values


def wrong_result(change: Change, part: str, problem: str) -> InputError:
    function = getattr(change, part)
    name = getattr(function, "__name__", None) or repr(function)
    return InputError(f"{change.name}'s {part} function {name} returned {problem}.")
