"""Rules whose constants can be searched."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from traffic_gym.core.arrays import Array
from traffic_gym.engine.task.view import View

Ranges = Mapping[str, tuple[float, float]]


@dataclass(frozen=True, eq=False)
class Tunable:
    """`function(view, **constants)`. A search gives it arrays, with a candidate in each env."""

    function: Callable[..., Array]
    ranges: Ranges
    first_guess: Mapping[str, float]
    constants: Mapping[str, Any]

    def __call__(self, view: View) -> Array:
        return self.function(view, **self.constants)

    def with_constants(self, constants: Mapping[str, Any]) -> "Tunable":
        return replace(self, constants=constants)


def tunable(**constants: tuple[float, ...]) -> Callable[[Callable[..., Array]], Tunable]:
    """Each constant is (low, high), or (low, high, value) if it has a value before any tuning."""
    ranges = {name: (low, high) for name, (low, high, *_) in constants.items()}
    values = {
        name: own[0] if own else (low + high) / 2 for name, (low, high, *own) in constants.items()
    }
    return lambda function: Tunable(function, ranges, values, values)
