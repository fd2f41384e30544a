"""Parsing the reset options of an exact start, in which the user places every car."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.core.settings import plain


def per_car(
    options: Mapping[str, Any],
    name: str,
    cars: int | None,
    most: float,
    default: float | None = None,
    least: int = 0,
) -> Array:
    """Parse the option `name` as one number for each of `cars` cars (None: any number of cars).

    The numbers must be integers, unless `most` is a float.
    """
    whole = isinstance(most, int)
    if name not in options and default is not None:
        return np.full(cars or 0, default, np.int64 if whole else float)
    values = plain(options.get(name))
    kinds = (int,) if whole else (int, float)
    listed = isinstance(values, tuple) and cars in (None, len(values))
    if not listed or not all(type(value) in kinds and least <= value <= most for value in values):
        count = "" if cars is None else f"{cars} "
        raise InputError(
            f"{name}: use a list of {count}{'integers' if whole else 'numbers'} (one a car) "
            f"from {least} to {most:,.10g}."
        )
    return np.array(values, np.int64 if whole else float)


def chosen_cars(options: Mapping[str, Any], cars: int, fewest: int, most: int) -> Array:
    """Return the car that each action drives. `controlled` lists cars, or has a flag per car."""
    listed = plain(options.get("controlled", ()))
    if isinstance(listed, tuple) and len(listed) == cars and {*map(type, listed)} == {bool}:
        listed = np.flatnonzero(listed)
    chosen = per_car({"controlled": listed}, "controlled", None, cars - 1)
    if not fewest <= len(chosen) == len(set(chosen)) <= most:
        count = most if fewest == most else f"at most {most}"
        raise InputError(f"controlled: list {count} different cars, by their place in position.")
    return chosen


def lane_of_cars(options: Mapping[str, Any], length: int, top_speed: int, slots: int) -> Array:
    """Parse an open lane's start into rows of position, speed and agent (or -1), front first."""
    position = per_car(options, "position", None, length - 1)
    if len(set(position)) < len(position):
        raise InputError("position: the cells must all differ.")
    speed = per_car(options, "speed", len(position), top_speed, default=0)
    slot, chosen = np.full(len(position), -1), chosen_cars(options, len(position), 0, slots)
    slot[chosen] = np.arange(len(chosen))
    return np.stack([position, speed, slot])[:, np.argsort(-position)]
