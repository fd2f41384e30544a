"""The config fields of Convoy and Freeway, v0 and v1."""

import math
import os
import warnings
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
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
from traffic_gym.core.errors import prefix_errors, refused
from traffic_gym.core.limits import MAX_STEPS
from traffic_gym.core.settings import Probability
from traffic_gym.core.table_fields import Table, is_stored_file
from traffic_gym.engine.task.config import CarCount, SomeCars, TaskConfig
from traffic_gym.roads.convoy.file_fields import Drives, FittedDrivers, load_drives, load_fitted
from traffic_gym.roads.convoy.step_length import check_drawn_drivers, check_listed_drivers
from traffic_gym.roads.parts.idm import CIRCLES, check_drivers
from traffic_gym.storage.drives.drive import Reading
from traffic_gym.storage.files import user_path

MOBIL = 0.2, 0.2  # The politeness, and the m/s^2 that a lane change must gain.
_SYNTHETIC_SECONDS = 600.0
_ROUNDING = 1e-6
_VARIED = {"accel": (0.8, 2.4), "decel": (1.0, 4.5), "tau": (0.8, 1.5), "minGap": (1.0, 3.0)}
_LATER_V1_FIELDS = "v2x", "max_braking", "actuator_lag", "calm"
_PRESETS: dict[str, Mapping[str, float]] = {"varied": {}, "circles": CIRCLES}

Drive = Annotated[
    Any,
    WithJsonSchema(
        {"words": "a CSV or Parquet file, a folder or list, a frame, (times, speeds), or None"}
    ),
]
Column = str | Annotated[int, Field(ge=0, le=1_000_000)] | None
Price = Annotated[float, Field(ge=0, le=1000)]


def _refuse_file(drivers: Any) -> Any:
    if isinstance(drivers, str | os.PathLike):
        raise ValueError(
            f"{os.fspath(drivers)!r} is not allowed. Use a table, or for a file from calibrate, "
            "Convoy-v1 or Freeway-v1."
        )
    return drivers


class ConvoyConfig(TaskConfig):
    """One lane without an end, on which a leader replays a drive."""

    horizon: Annotated[int, Field(ge=1, le=MAX_STEPS)] = 1200
    """Another way to give `seconds`, in steps."""
    seconds: Annotated[float, Field(gt=0, le=MAX_STEPS)] | None = None
    """An episode's length. None means 600, or as long as the shortest recorded drive allows."""
    step_seconds: Annotated[float, Field(ge=0.01, le=0.5)] = 0.5
    """A step's length. At 1 s, even drivers without control would run into each other."""
    cars: SomeCars = 100
    """Vehicles that follow the leaders."""
    controlled: CarCount | Literal["all"] = 4
    """How many cars take actions, evenly spread from the first follower on."""
    drive: Drive = None
    """What the leaders drive. With None, each episode has a synthetic drive with waves."""
    drive_column: Column = None
    """A file's column of speeds, by name or by number from 0, unless it alone has a usual name."""
    drive_time: Column = None
    """A file's column of times or frames, likewise."""
    drive_units: Literal["m/s", "km/h", "mph", "ft/s", "m", "ft"] | None = None
    """The units of a file's speeds or positions, unless its header says them."""
    drive_rate: Annotated[float, Field(gt=0, le=1_000_000)] | None = None
    """A file's samples per second, if it counts frames or has no times."""
    drive_select: dict[str | int, str | int | float] = {}  # noqa: RUF012  (pydantic copies it)
    """The value that a file's rows must have in each of these columns, such as one car's id."""
    drive_position: Column = None
    """A file's column of positions, in place of one of speeds."""
    drivers: Annotated[dict[str, Any], BeforeValidator(_refuse_file)] = {}  # noqa: RUF012
    """IDM values in place of the cars' `accel` 1.3, `decel` 2, `tau` 1 and `minGap` 2."""
    spread: Annotated[float, Field(ge=0, le=0.9)] = 0.1
    """Each human's `accel` and `tau` are scaled by a draw from 1 +- this."""
    trucks: Probability = 0.0
    """The share of the followers that are trucks. They are never controlled."""
    delay_price: Price = 0.06
    """What a metre of falling behind the leaders costs, in grams of fuel."""
    space_price: Price = 0.006
    """What a metre of road costs for a second, in grams of fuel."""

    _synonyms: ClassVar = ("seconds", "horizon")
    _tables: ClassVar = {"drivers": Table(CIRCLES, {})}
    _later_fields: ClassVar[tuple[str, ...]] = ("drive_rate", "drive_select", "drive_position")
    _duration_given_as: str | None = None

    @property
    def lane_count(self) -> int:
        return 1

    @property
    def last_lag(self) -> float:
        """How many seconds the last lane's leader is ahead of lane 0's in the speed profile."""
        return 0.0

    @property
    def fixed_drivers(self) -> Mapping[str, Any]:
        return self.drivers

    @property
    def idm(self) -> dict[str, float]:
        """The uncontrolled baseline's IDM. Trucks and the safety limit use its decel and minGap."""
        return {name: float(value) for name, value in {**CIRCLES, **self.fixed_drivers}.items()}

    @property
    def driver_ranges(self) -> list[tuple[float, float]]:
        """The ranges from which an episode draws its `accel`, `decel`, `tau` and `minGap`."""
        return [(value, value) for value in self.idm.values()]

    @property
    def fitted_drivers(self) -> Array:
        """(driver, parameter) IDM values. If any, each human draws a row, not `driver_ranges`."""
        return np.zeros((0, len(CIRCLES)))

    @property
    def mobil(self) -> tuple[float, float]:
        return MOBIL

    @property
    def truck_count(self) -> int:
        return round(self.trucks * self.cars)

    @property
    def agents(self) -> int:
        return self.cars - self.truck_count if self.controlled == "all" else self.controlled

    def number(self, name: str) -> float:
        if name == "drive":
            raise refused(name, "it is no number, so it cannot be a context input (told).")
        return self.agents if name == "controlled" else super().number(name)

    def _setting(self, drive: str | None = None) -> str:
        return f"of {self.seconds:g} s behind {drive or self.drive.title}" if self.drive else ""

    def _omitted_fields(self) -> set[str]:
        """Also omit a derived duration, so a copy with another drive or step derives it anew."""
        return super()._omitted_fields() | {"seconds", "horizon"} - {self._duration_given_as}

    @field_serializer("drive", when_used="json-unless-none")
    def _serialize_drive(self, drive: Drives) -> dict[str, Any]:
        return drive.stored()

    @model_validator(mode="after")
    def _validate(self) -> Self:
        check_drivers(self.fixed_drivers, CIRCLES)
        if self.cars % (lanes := self.lane_count):
            nearest = max(round(self.cars / lanes), 1) * lanes
            raise refused("cars", f"{self.cars} do not divide by the {lanes} lanes. Use {nearest}.")
        if self.agents > (most := self.cars - self.truck_count):
            raise refused(
                "controlled",
                f"{self.agents} is more than the {most} followers that are not trucks. "
                f"Use 0 to {most}, or 'all'.",
            )
        given = {name: getattr(self, f"drive_{name}") for name in Reading._fields}
        reading = Reading(**given)._replace(select=self.drive_select or None)
        if self.drive is not None:
            with prefix_errors("drive", "drive"):
                vars(self)["drive"] = load_drives(self.drive, reading)
        elif unused := [f"drive_{n}" for n, one in reading._asdict().items() if one is not None]:
            warnings.warn(f"{', '.join(unused)} can have no effect without a drive.", stacklevel=1)
        self._settle_duration()
        if len(self.fitted_drivers):
            check_listed_drivers(self.fitted_drivers, self.step_seconds)
        else:
            check_drawn_drivers(tuple(self.driver_ranges), self.spread, self.step_seconds)
        return self

    def _settle_duration(self) -> None:
        step, seconds = self.step_seconds, self.seconds
        allowed = self.drive.shortest - self.last_lag if self.drive else math.inf
        lasts = f"the shortest drive lasts {self.drive.shortest:g} s" if self.drive else ""
        lasts += f", of which lane_lag takes {self.last_lag:g} s" * bool(self.last_lag)
        if allowed < step - _ROUNDING:
            raise refused("drive", f"{lasts}, which leaves no step. Use a longer one or less lag.")
        if in_steps := "horizon" in self.model_fields_set:
            if seconds is not None and abs(seconds - self.horizon * step) > _ROUNDING:
                raise refused(
                    "seconds", f"it is {seconds:g}, but horizon is {self.horizon}. Give one."
                )
            seconds = self.horizon * step
        self._duration_given_as = "horizon" if in_steps else None if seconds is None else "seconds"
        if seconds is None and self.drive:
            self.drive.warn_if_one_is_short()
        if seconds is None:
            seconds = step * int((allowed if self.drive else _SYNTHETIC_SECONDS) / step + _ROUNDING)
        steps = round(seconds / step)
        if steps > MAX_STEPS:
            limit = f"{MAX_STEPS:,} steps. Use at most {MAX_STEPS * step:,.0f}"
            raise refused("seconds", f"{seconds:g} is more than the limit of {limit}.")
        if abs(steps * step - seconds) > _ROUNDING or not steps:
            raise refused("seconds", f"{seconds:g} is not allowed. Use whole steps of {step:g} s.")
        if seconds > allowed + _ROUNDING:
            most = int(allowed / step + _ROUNDING) * step
            raise refused("seconds", f"{seconds:g} is too long: {lasts}. Use at most {most:.10g}.")
        vars(self).update(horizon=steps, seconds=round(steps * step, 9))


class FreewayConfig(ConvoyConfig):
    """Several lanes without an end, each behind a leader of its own."""

    cars: SomeCars = 300
    controlled: CarCount | Literal["all"] = 12
    trucks: Probability = 0.1
    lanes: Annotated[int, Field(ge=1, le=6)] = 3
    """The lanes, which must divide `cars` evenly. Lane 0 is the right one."""
    lane_lag: Annotated[float, Field(ge=0, le=100_000)] = 10.0
    """Each lane's leader is this many seconds further on in the drive than its right neighbour."""
    broadcast: bool = True
    """Whether cars also observe the controlled cars of the other lanes."""

    @property
    def lane_count(self) -> int:
        return self.lanes

    @property
    def last_lag(self) -> float:
        return (self.lanes - 1) * self.lane_lag


def _check_gain(gain: float) -> float:
    if 100 < gain < math.inf:
        raise ValueError(f"{gain:g} is not allowed. Use at most 100, or inf.")
    return gain


# JSON has no infinity, so files spell it out.
Gain = Annotated[
    float,
    Field(ge=0, allow_inf_nan=True),
    BeforeValidator(lambda value: math.inf if value == "inf" else value),
    AfterValidator(_check_gain),
    PlainSerializer(lambda value: "inf" if value == math.inf else value, when_used="json"),
    WithJsonSchema({"words": "a number from 0 to 100, or inf"}),
]


def _load_if_file(drivers: Any) -> Any:
    if is_stored_file(drivers):
        return FittedDrivers.from_stored(drivers)
    if not isinstance(drivers, str | os.PathLike) or drivers in _PRESETS:
        return drivers
    if not user_path(drivers).is_file():
        allowed = ConvoyV1Config.allowed("drivers")
        raise ValueError(f"there is no file {os.fspath(drivers)!r}. Use {allowed}.")
    return load_fitted(drivers)


Drivers = Annotated[
    Literal["varied", "circles"] | InstanceOf[FittedDrivers] | dict[str, Any],
    BeforeValidator(_load_if_file),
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
    """For how many seconds the controlled cars know the leader's future exactly."""
    v2x: bool = False
    """Whether they observe the traffic ahead as it is now. A `preview` includes that."""
    max_braking: Annotated[float, Field(ge=0.1, le=100)] | None = None
    """No follower slows by more m/s^2. `emergency_stops` then counts would-be collisions."""
    actuator_lag: Annotated[float, Field(ge=0, le=10)] = 0.0
    """The time constant, in s, with which a controlled car's acceleration follows its command."""
    calm: bool = False
    """Whether synthetic drives have no dips, and stay above 10 m/s."""

    _tables: ClassVar = {"drivers": Table({}, _PRESETS)}
    _later_fields: ClassVar = (*ConvoyConfig._later_fields, *_LATER_V1_FIELDS)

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
    def _serialize_drivers(self, drivers: Any) -> Any:
        return drivers.stored() if isinstance(drivers, FittedDrivers) else drivers

    @model_validator(mode="after")
    def _check_calm(self) -> Self:
        if self.calm and self.drive is not None:
            raise refused("calm", "it shapes synthetic drives, but a drive is given. Leave it out.")
        return self

    @model_validator(mode="after")
    def _check_fitted_drivers(self) -> Self:
        if not isinstance(self.drivers, FittedDrivers):
            return self
        self.drivers.warn_if_step_is_long(self.step_seconds)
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
    _later_fields: ClassVar = ConvoyV1Config._later_fields

    @property
    def mobil(self) -> tuple[float, float]:
        return float(self.politeness), float(self.lane_change_gain)
