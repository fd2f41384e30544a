"""The config classes that tasks share. Disturbances are sensor noise, delay and compliance."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from os import PathLike
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, SerializationInfo, model_serializer, model_validator

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import refused
from traffic_gym.core.limits import MAX_CARS, MAX_DELAY, MAX_LENGTH, MAX_STEPS
from traffic_gym.core.settings import Probability, Settings
from traffic_gym.core.table_fields import Table

FieldValue = (
    bool
    | int
    | float
    | str
    | PathLike[str]
    | np.generic
    | Array
    | Sequence[Any]
    | Mapping[str, Any]
    | None
)
Fields = Mapping[str, FieldValue]
Horizon = Annotated[int, Field(ge=1, le=MAX_STEPS)]
Warmup = Annotated[int, Field(ge=0, le=MAX_STEPS)]
Length = Annotated[int, Field(ge=1, le=MAX_LENGTH)]
SomeCars = Annotated[int, Field(ge=1, le=MAX_CARS)]  # A count of cars that cannot be 0.
CarCount = Annotated[int, Field(ge=0, le=MAX_CARS)]
PENETRATION = "penetration"  # A context input that is no field: the controlled share of the cars.


class Imperfections(Settings):
    """The fields for imperfect sensors and drivers. `model_dump` has only those that are on."""

    sensor_noise: Annotated[float, Field(ge=0, le=10)] = 0.0
    """The standard deviation of normal noise on each observed number, which runs from -1 to 1."""
    sensor_delay: Annotated[int, Field(ge=0, le=MAX_DELAY)] = 0
    """How many steps old the observation is."""
    compliance: Probability = 1.0
    """Chance in each step that a controlled car takes its action, and not `published`'s."""

    # Fields added after the task's release. At their defaults they stay out of saved files.
    _later_fields: ClassVar[tuple[str, ...]] = ()

    @model_serializer(mode="wrap")
    def _dump_without_unused_fields(
        self, serialize: Callable[[Self], dict[str, Any]], info: SerializationInfo
    ) -> dict[str, Any]:
        unused = unused_later_fields(self).keys() if info.mode == "json" else set()
        omitted = self._omitted_fields() | unused
        return {name: value for name, value in serialize(self).items() if name not in omitted}

    def _setting(self, drive: str | None = None) -> str:
        """Return words to follow "episodes" in titles. `drive` names a lead car's speed record."""
        return ""

    def _omitted_fields(self) -> set[str]:
        return _disturbance_defaults(type(self)).keys() - disturbances(self)

    @classmethod
    def __pydantic_init_subclass__(cls, **keywords: Any) -> None:
        """Let a subclass define a property or method with the name of a disturbance field.

        pydantic would otherwise take it for the inherited field's new default value.
        """
        for name in {"sensor_noise", "sensor_delay", "compliance"} & cls.model_fields.keys():
            if hasattr(default := cls.model_fields[name].default, "__get__"):
                del cls.model_fields[name]
                setattr(cls, name, default)
        super().__pydantic_init_subclass__(**keywords)

    @classmethod
    def reference(cls, defaults: Mapping[str, Any] | None = None) -> list[list[str]]:
        listed_last = _disturbance_defaults(cls)
        return sorted(super().reference(defaults), key=lambda row: row[0] in listed_last)


@cache
def _disturbance_defaults(kind: type) -> dict[str, Any]:
    """Return the disturbance fields' defaults, except names that the config class redefines."""
    subclasses = (vars(cls) for cls in kind.__mro__ if not issubclass(Imperfections, cls))
    own = {name for names in subclasses for name in (*names, *names.get("__annotations__", ()))}
    fields = Imperfections.model_fields.items() if issubclass(kind, Imperfections) else ()
    return {name: field.default for name, field in fields if name not in own}


def disturbances(config: Settings) -> dict[str, Any]:
    """Return those of `sensor_noise`, `sensor_delay` and `compliance` not at their defaults."""
    defaults = _disturbance_defaults(type(config)).items()
    return {name: value for name, off in defaults if (value := getattr(config, name)) != off}


def without_disturbances(config: Settings) -> dict[str, Any]:
    """Return the field values that turn all disturbances off."""
    return dict(_disturbance_defaults(type(config)))


def unused_later_fields(config: Settings) -> dict[str, Any]:
    """Return the fields that were added after the task's release and are at their defaults."""
    usual = {n: type(config).model_fields[n].default for n in getattr(config, "_later_fields", ())}
    return {name: value for name, value in usual.items() if getattr(config, name) == value}


def all_fields(config: Settings) -> dict[str, Any]:
    """Return every field, even disturbances that are off, so as to override any defaults."""
    return {**without_disturbances(config), **config.model_dump()}


class TaskConfig(Imperfections):
    """The fields of a task: frozen, typed, and checked when the task is made."""

    horizon: Horizon = 1000
    """Steps until an episode is truncated."""

    _tables: ClassVar[Mapping[str, Table]] = {}

    def number(self, name: str) -> float:
        """Return a field as a number to append to a policy's input. A range gives its middle."""
        field, _, entry = name.partition(".")
        value = getattr(self, field) if field in type(self).model_fields else None
        if entry:
            defaults = self._tables[field].defaults if field in self._tables else {}
            value = {**defaults, **value}.get(entry) if isinstance(value, Mapping) else None
        if value is None or isinstance(value, str | Mapping):
            raise refused(name, f"{value!r} is no number, so it cannot be a context input (told).")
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
        if name == PENETRATION and name not in type(self).model_fields:
            return self.agents / self.cars
        is_all_cars = name == "controlled" and self.controlled == "all"
        return self.cars if is_all_cars else super().number(name)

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
    """Return the number of cars that `controlled` asks for, or raise if too few are available."""
    if controlled == "all":
        return available
    if controlled > available:
        raise refused(
            "controlled",
            f"{controlled} is more than the {available} cars that can be. "
            f"Use 0 to {available}, or 'all'.",
        )
    return controlled
