"""The fields that Convoy-v1 and Freeway-v1 add or change."""

import math
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    InstanceOf,
    PlainSerializer,
    WithJsonSchema,
    field_serializer,
    model_validator,
)

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import refused
from traffic_gym.core.table_fields import Table, is_stored_file
from traffic_gym.roads.convoy.config import ConvoyConfig, FreewayConfig, Price
from traffic_gym.roads.convoy.file_fields import FittedDrivers, fitted_as_stored, fitted_in
from traffic_gym.roads.parts.idm import CIRCLES

_VARIED = {"accel": (0.8, 2.4), "decel": (1.0, 4.5), "tau": (0.8, 1.5), "minGap": (1.0, 3.0)}
_PRESETS: dict[str, Mapping[str, float]] = {"varied": {}, "circles": CIRCLES}


def _usual_or_infinite(gain: float) -> float:
    if 100 < gain < math.inf:
        raise ValueError(f"{gain:g} is not allowed. Use at most 100, or inf.")
    return gain


# JSON has no infinity, so files spell it out.
Gain = Annotated[
    float,
    Field(ge=0, allow_inf_nan=True),
    BeforeValidator(lambda value: math.inf if value == "inf" else value),
    AfterValidator(_usual_or_infinite),
    PlainSerializer(lambda value: "inf" if value == math.inf else value, when_used="json"),
    WithJsonSchema({"words": "a number from 0 to 100, or inf"}),
]


def _with_its_file_read(drivers: Any) -> Any:
    if is_stored_file(drivers):
        return fitted_as_stored(drivers)
    if not isinstance(drivers, str | os.PathLike) or drivers in _PRESETS:
        return drivers
    if not Path(drivers).expanduser().is_file():
        allowed = ConvoyV1Config.allowed("drivers")
        raise ValueError(f"there is no file {os.fspath(drivers)!r}. Use {allowed}.")
    return fitted_in(drivers)


Drivers = Annotated[
    Literal["varied", "circles"] | InstanceOf[FittedDrivers] | dict[str, Any],
    BeforeValidator(_with_its_file_read),
    WithJsonSchema({"words": "'varied' or 'circles', a file from calibrate, or a table"}),
]


class ConvoyV1Config(ConvoyConfig):
    """One lane without an end, with drivers that vary between episodes."""

    drivers: Drivers = "varied"  # type: ignore[assignment]
    """The cars' IDM. A table fixes those of `accel`, `decel`, `tau` and `minGap` that it names."""
    margin_price: Price = 0.2
    """The weight of the controlled cars' cost for driving at their bounds."""
    jerk_price: Price = 0.2
    """The weight of their cost for jerk."""
    preview: Annotated[float, Field(ge=0, le=3600)] = 0.0
    """For how many seconds the controlled cars get a forecast of the leader. 0 is no V2X."""

    _tables: ClassVar = {"drivers": Table({}, _PRESETS)}

    @property
    def fixed_drivers(self) -> Mapping[str, Any]:
        if isinstance(self.drivers, str):
            return _PRESETS.get(self.drivers, {})
        return {} if isinstance(self.drivers, FittedDrivers) else self.drivers

    @property
    def fitted_drivers(self) -> Array:
        if isinstance(self.drivers, FittedDrivers):
            return self.drivers.values
        return super().fitted_drivers

    @property
    def idm(self) -> dict[str, float]:
        return super().idm | {name: CIRCLES[name] for name in ("decel", "minGap")}

    @property
    def driver_ranges(self) -> list[tuple[float, float]]:
        fixed = {name: (value, value) for name, value in self.fixed_drivers.items()}
        return list((_VARIED | fixed).values())

    def number(self, name: str) -> float:
        field, _, entry = name.partition(".")
        if field == "drivers" and entry in self.fixed_drivers:
            return float(self.fixed_drivers[entry])
        if field == "drivers" and isinstance(self.drivers, FittedDrivers):
            raise refused(name, "a file is no number, so it cannot be a context input (told).")
        return super().number(name)

    def _setting(self, drive: str | None = None) -> str:
        among = f" among {self.drivers.title}" if isinstance(self.drivers, FittedDrivers) else ""
        return (super()._setting(drive) + among).strip()

    @field_serializer("drivers", when_used="json")
    def _drivers_as_stored(self, drivers: Any) -> Any:
        return drivers.stored() if isinstance(drivers, FittedDrivers) else drivers

    @model_validator(mode="after")
    def _suits_fitted_drivers(self) -> Self:
        if not isinstance(self.drivers, FittedDrivers):
            return self
        self.drivers.warn_of_a_long_step(self.step_seconds)
        if self.spread not in (0, type(self).model_fields["spread"].default):
            warnings.warn("spread has no effect on fitted drivers, only on trucks.", stacklevel=1)
        return self


class FreewayV1Config(FreewayConfig, ConvoyV1Config):
    """Several lanes without an end, with drivers that vary between episodes."""

    drivers: Drivers = "varied"
    """The cars' IDM. A table fixes those of `accel`, `decel`, `tau` and `minGap` that it names."""
    politeness: Annotated[float, Field(ge=0, le=1)] = 0.2
    """MOBIL's weight on what a human's lane change costs its new follower."""
    lane_change_gain: Gain = 0.2
    """The m/s^2 that a lane change must gain a human. With inf, humans keep their lanes."""

    _tables: ClassVar = ConvoyV1Config._tables

    @property
    def mobil(self) -> tuple[float, float]:
        return float(self.politeness), float(self.lane_change_gain)
