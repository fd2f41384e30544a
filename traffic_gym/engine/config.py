"""What the fields of all tasks have in common."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import refused
from traffic_gym.core.limits import MAX_CARS, MAX_LENGTH, MAX_STEPS
from traffic_gym.core.settings import Settings

FieldValue = (
    bool | int | float | str | np.generic | Array | Sequence[float] | Mapping[str, Any] | None
)
Fields = Mapping[str, FieldValue]
Horizon = Annotated[int, Field(ge=1, le=MAX_STEPS)]
Warmup = Annotated[int, Field(ge=0, le=MAX_STEPS)]
Length = Annotated[int, Field(ge=1, le=MAX_LENGTH)]
SomeCars = Annotated[int, Field(ge=1, le=MAX_CARS)]
CarCount = Annotated[int, Field(ge=0, le=MAX_CARS)]


class TaskConfig(Settings):
    """The fields of a task: frozen, typed, and checked when the task is made."""

    horizon: Horizon = 1000
    """Steps until an episode is truncated."""

    @classmethod
    def overlaid(cls, below: Mapping[str, Any], above: Mapping[str, Any]) -> dict[str, Any]:
        """The fields `above` laid over those `below`."""
        return {**below, **above}

    def number(self, name: str) -> float:
        """A field as the one number that a policy is told. For a range, that is its middle."""
        value = getattr(self, name) if name in type(self).model_fields else None
        if value is None or isinstance(value, str):
            raise refused(name, f"{value!r} is no number that a policy could be told.")
        return float(np.mean(value))


class ClosedRoadConfig(TaskConfig):
    """The fields of a road that no car enters or leaves. Only such a road's density can be set."""

    length: Length = 100
    """Cells in each lane."""
    cars: SomeCars = 14
    """Cars on the road."""
    controlled: CarCount | Literal["all"] = 1
    """How many cars take actions."""

    @property
    def lanes(self) -> int:
        return 1

    @property
    def agents(self) -> int:
        """The number of controlled cars."""
        return count_controlled(self.controlled, self.cars)

    def number(self, name: str) -> float:
        if name == "density":
            return self.cars / (self.lanes * self.length)
        return (
            self.cars if (name, self.controlled) == ("controlled", "all") else super().number(name)
        )

    @model_validator(mode="after")
    def _holds_its_cars(self) -> Self:
        self._check_room()
        count_controlled(self.controlled, self.cars)
        return self

    def _check_room(self) -> None:
        if self.cars > (cells := self.lanes * self.length):
            most = "length" if self.lanes == 1 else f"{self.lanes} * length"
            raise refused("cars", f"{self.cars} is not allowed. Use at most {most} ({cells}).")


def count_controlled(controlled: int | Literal["all"], available: int) -> int:
    """How many cars a `controlled` field asks for, if that many are available."""
    if controlled == "all":
        return available
    if controlled > available:
        raise refused(
            "controlled",
            f"{controlled} is more than the {available} cars that can be. "
            f"Use 0 to {available}, or 'all'.",
        )
    return controlled
