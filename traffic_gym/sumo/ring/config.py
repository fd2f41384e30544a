"""The SUMO ring's config, and its translation into the PaceCar or RingRoad that a policy sees."""

import math
import re
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, refused
from traffic_gym.core.table_fields import Table
from traffic_gym.engine.task.config import Imperfections, count_controlled, disturbances
from traffic_gym.roads.cell_ring.config import PaceCarConfig
from traffic_gym.roads.ring_road.config import RingRoadConfig

CELL_METRES = 7.5  # The length of one of PaceCar's cells.
STEP_SECONDS = 0.5  # SUMO's time step.
_ALL_DRIVERS = {"length": 5, "minGap": 2.5, "decel": 1.5, "speedDev": 0}
_PRESETS: dict[str, dict[str, Any]] = {
    "sluggish": {"carFollowModel": "IDM", "accel": 0.5, "tau": 1.2},
    "late": {"carFollowModel": "IDM", "accel": 1, "tau": 1, "startupDelay": 2},
    "krauss": {"carFollowModel": "Krauss", "accel": 2.6, "decel": 4.5, "tau": 1},
}
_CUSTOM_DEFAULTS = {"carFollowModel": "IDM", "accel": 2.6, "tau": 1}
_MAX_SPEED_FACTOR = 10
_IDM_ATTRIBUTES = ("accel", "decel", "tau", "minGap", "startupDelay")
_FIXED_IDM = {"carFollowModel": "IDM", "length": 5, "speedDev": 0, "speedFactor": 1, "delta": 4}
_NOT_DYNAMICS = ("maxSpeed", "emissionClass", "mass", "color", "guiShape", "width", "height")
RING_ROAD_FIELDS = ("length", "cars", "controlled", "top_speed", "spread", "broadcast")
Seconds = Annotated[float, Field(ge=0, le=1_000_000)]


def as_number(value: object) -> float | None:
    """Parse a number as SUMO would. Return None for anything else, which is left to SUMO."""
    try:
        return None if isinstance(value, bool) or "_" in str(value) else float(str(value))
    except ValueError:
        return None


class SumoConfig(Imperfections):
    """A one-lane ring in SUMO, whose cars start as a standing queue."""

    length: Annotated[float, Field(ge=75, le=100_000)] = 750.0
    """Metres round the ring."""
    cars: Annotated[int, Field(ge=2, le=10_000)] = 36
    """Cars on the ring."""
    controlled: Annotated[int, Field(ge=0, le=10_000)] | Literal["all"] = 1
    """How many cars take actions, evenly spread from the rearmost on."""
    top_speed: Annotated[float, Field(ge=1, le=70)] = 15.0
    """The speed limit in m/s. A policy's speeds are fifths of it."""
    drivers: Literal["sluggish", "late", "krauss"] | dict[str, str | int | float | bool] = (
        "sluggish"
    )
    """A preset, or attributes of a SUMO vehicle type."""
    spread: Annotated[float, Field(ge=0, le=0.9)] = 0.1
    """Each car's acceleration and tau are scaled by a draw from 1 +- this."""
    seconds: Annotated[float, Field(ge=STEP_SECONDS, le=1_000_000)] = 1500.0
    """The measured time, in whole steps of 0.5 s."""
    warmup: Seconds = 200.0
    """Seconds without control before that."""
    broadcast: bool = True
    """Whether cars also observe road-wide V2X information, as on PaceCar."""

    _tables: ClassVar = {"drivers": Table(_ALL_DRIVERS | _CUSTOM_DEFAULTS, _PRESETS)}
    # PaceCar's baselines read these from a config.
    v_max: ClassVar[int] = 5
    share: ClassVar[int] = 0
    rule: ClassVar[str] = "nasch"
    step_seconds: ClassVar[float] = STEP_SECONDS  # From one action to the next.

    @property
    def horizon(self) -> int:
        return round(self.seconds / self.step_seconds)

    @property
    def agents(self) -> int:
        return count_controlled(self.controlled, self.cars)

    @property
    def vehicle_type(self) -> dict[str, Any]:
        drivers = self.drivers
        own = _PRESETS[drivers] if isinstance(drivers, str) else _CUSTOM_DEFAULTS | drivers
        attributes = {**_ALL_DRIVERS, **own, "maxSpeed": self.max_speed}
        if as_number(own.get("speedFactor", 1)) is None and "speedDev" not in own:
            del attributes["speedDev"]  # It would replace the distribution's own deviation.
        return attributes

    @property
    def max_speed(self) -> float:
        """The hard limit in m/s. It is above `top_speed` if the drivers have speed factors."""
        varied = isinstance(self.drivers, dict) and {"speedFactor", "speedDev"} & set(self.drivers)
        return self.top_speed * (_MAX_SPEED_FACTOR if varied else 1)

    @property
    def spacing(self) -> float:
        """The metres from front to front in the starting queue."""
        length, gap = (as_number(self.vehicle_type[name]) for name in ("length", "minGap"))
        return CELL_METRES if length is None or gap is None else length + gap + 0.1

    @property
    def car_metres(self) -> float:
        return as_number(self.vehicle_type["length"]) or _ALL_DRIVERS["length"]

    @property
    def standing_metres(self) -> float:
        """The front-to-front distance that a policy sees as a gap of 0: one cell for PaceCar."""
        return self.car_metres + CELL_METRES - _ALL_DRIVERS["length"]

    @property
    def queue(self) -> Array:
        """The starting position of each car's front, in metres."""
        return self.spacing * np.arange(1, self.cars + 1) - 0.1

    @property
    def idm(self) -> dict[str, float | None]:
        """The drivers' attributes that RingRoad's IDM has too."""
        return {name: as_number(self.vehicle_type.get(name, 0)) for name in _IDM_ATTRIBUTES}

    @property
    def is_modelled(self) -> bool:
        """Whether RingRoad can model these drivers: only the attributes in `idm` affect them."""
        others = self.vehicle_type.keys() - {*_IDM_ATTRIBUTES, *_NOT_DYNAMICS}
        return all(self.vehicle_type[name] == _FIXED_IDM.get(name) for name in others)

    def road(self, drivers: str | dict[str, Any]) -> dict[str, Any]:
        """Return the fields of a RingRoad like this ring."""
        same = {name: getattr(self, name) for name in RING_ROAD_FIELDS}
        times = {"horizon": math.ceil(self.seconds), "warmup": round(self.warmup)}
        return {**same, **times, "drivers": drivers}

    @property
    def lattice(self) -> dict[str, Any]:
        """The config fields of the equivalent PaceCar ring, which is a lattice of cells."""
        same = {"cars": self.cars, "controlled": self.controlled, "broadcast": self.broadcast}
        cells = max(round(self.length / self.standing_metres), self.cars)
        return {"length": cells, "warmup": 0, **same, **disturbances(self)}

    def number(self, name: str) -> float:
        """Return a field's value in PaceCar's units, for a policy that takes it as an input."""
        return PaceCarConfig.parse(self.lattice).number(name)

    @model_validator(mode="after")
    def _fits(self) -> Self:
        for name, value in self.vehicle_type.items():
            if not math.isfinite(as_number(value) or 0):  # SUMO would drive on with it.
                raise refused("drivers", f"{name} is {value!r}. Use a finite number.")
        if self.cars > (most := int(self.length / max(self.spacing, CELL_METRES))):
            raise refused(
                "cars", f"{self.cars} do not fit on {self.length:g} m. Use at most {most}."
            )
        count_controlled(self.controlled, self.cars)
        for name, step in (("seconds", self.step_seconds), ("warmup", STEP_SECONDS)):
            if (value := getattr(self, name)) % step:
                raise refused(name, f"{value} is not allowed. Use a multiple of {step:g}.")
        for name in () if isinstance(self.drivers, str) else self.drivers:
            is_xml_name = re.fullmatch(r"(?!xml)[A-Za-z]\w*", name, re.ASCII)
            if name in ("id", "maxSpeed") or not is_xml_name:
                hint = " Use top_speed." if name == "maxSpeed" else ""
                raise refused("drivers", f"{name!r} is no attribute that can be set.{hint}")
        return self


class SumoRoadConfig(SumoConfig):
    """The SUMO ring for a policy of RingRoad, of SmallRing or of a variant of theirs."""

    task: str = "RingRoad"
    """The task whose observation, action and baselines the policy has."""
    levels: Annotated[int, Field(ge=1, le=1000)] = 15
    """An action caps the speed at 0 to this many equal shares of the top speed."""

    step_seconds: ClassVar[float] = 1.0

    @property
    def spacing(self) -> float:
        return max(super().spacing, CELL_METRES + 0.1)  # As in RingRoad's queue.

    @property
    def seen_as(self) -> RingRoadConfig:
        """The equivalent RingRoad's config, with "sluggish" drivers if it refuses this ring's."""
        own = {"levels": self.levels, **disturbances(self)}
        try:
            return RingRoadConfig.parse(self.road(self.idm) | own)
        except InputError:
            return RingRoadConfig.parse(self.road("sluggish") | own)

    def number(self, name: str) -> float:
        return self.seen_as.number(name)
