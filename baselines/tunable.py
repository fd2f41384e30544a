"""Scripted rules with constants that `tune` can search."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from traffic_gym.core.arrays import Array
from traffic_gym.engine.task.view import View

Ranges = Mapping[str, tuple[float, float]]


@dataclass(frozen=True, eq=False)
class Tunable:
    """A rule `function(view, **constants)`. In a search, each constant has a value per env."""

    function: Callable[..., Array]
    ranges: Ranges
    first_guess: Mapping[str, float]
    constants: Mapping[str, Any]

    def __call__(self, view: View) -> Array:
        return self.function(view, **self.constants)

    def with_constants(self, constants: Mapping[str, Any]) -> "Tunable":
        return replace(self, constants=constants)


def tunable(**constants: tuple[float, ...]) -> Callable[[Callable[..., Array]], Tunable]:
    """Decorate a rule with each constant's (low, high), or (low, high, value before tuning)."""
    ranges = {name: (low, high) for name, (low, high, *_) in constants.items()}
    values = {
        name: own[0] if own else (low + high) / 2 for name, (low, high, *own) in constants.items()
    }
    return lambda function: Tunable(function, ranges, values, values)
