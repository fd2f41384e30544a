"""The fields of RingRoad and SmallRing. A lattice is a cellular automaton: KKW or brake-light."""

import warnings
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, field_serializer, model_validator

from traffic_gym.core.errors import refused
from traffic_gym.core.limits import MAX_STEPS
from traffic_gym.core.table_fields import Table
from traffic_gym.engine.task.config import ClosedRoadConfig, Horizon, SomeCars, Warmup
from traffic_gym.roads.parts.idm import check_drivers

CAR_METRES = 5.0
STANDING_METRES = 7.5  # From front to front on the lattices. An observed gap leaves this out.
CELL_METRES = {"kkw": 0.5, "brake-light": 1.5}
FUNCTION = "function"  # The `drivers` of a task that was registered with a `driver`.
_IDM_DEFAULTS = {"accel": 2.6, "decel": 1.5, "tau": 1.0, "minGap": 2.5, "startupDelay": 0.0}
_IDM_PRESETS = {
    "sluggish": {"accel": 0.5, "tau": 1.2},
    "late": {"accel": 1.0, "tau": 1.0, "startupDelay": 2.0},
}
_MODELS = ("idm", "kkw", "brake-light")
_DEFAULT_SPREAD = 0.1
_FASTEST = 70  # m/s

Drivers = Literal["kkw", "brake-light", "sluggish", "late", "function"] | dict[str, Any]
Metres = Annotated[float, Field(ge=75, le=10_000_000)]
Seconds = Annotated[float, Field(ge=1, le=MAX_STEPS, exclude=True)]
TopSpeed = Annotated[float, Field(ge=1, le=_FASTEST)]


class RingRoadConfig(ClosedRoadConfig):
    """A one-lane ring whose cars start as a standing queue."""

    horizon: Horizon = 1500
    """Steps until an episode is truncated. A step is 1 s."""
    length: Metres = 2250.0  # type: ignore[assignment]
    """Metres round the ring. A lattice rounds it to whole cells."""
    cars: SomeCars = 90
    """Cars on the ring."""
    top_speed: TopSpeed | None = None
    """The speed limit in m/s. None means 15 for the IDM, and 30 for other drivers."""
    drivers: Drivers = "kkw"
    """A cellular automaton, an IDM preset or a table of IDM parameters; or a `driver` function."""
    spread: Annotated[float, Field(ge=0, le=0.9)] = _DEFAULT_SPREAD
    """Each IDM driver's `accel` and `tau` are scaled by a draw from 1 +- this."""
    seconds: Seconds = 1500.0
    """Another name for `horizon`."""
    warmup: Warmup = 200
    """Seconds without control before the episode."""
    broadcast: bool = True
    """Whether cars also observe road-wide V2X information."""
    levels: Annotated[int, Field(ge=1, le=1000)] = 15
    """Action k caps the speed at k / `levels` of the top speed."""

    _synonyms: ClassVar = ("seconds", "horizon")
    _tables: ClassVar = {"drivers": Table(_IDM_DEFAULTS, _IDM_PRESETS)}
    _drivers_own_speed: bool = False  # Whether `top_speed` was left to the drivers' default.

    @property
    def model(self) -> str:
        """The kind of driver: "kkw", "brake-light", "idm" or "function"."""
        named = isinstance(self.drivers, str) and self.drivers not in _IDM_PRESETS
        return str(self.drivers) if named else "idm"

    @property
    def idm(self) -> dict[str, float]:
        """The IDM's five parameters, under SUMO's names, with the defaults filled in."""
        own = _IDM_PRESETS.get(self.drivers, {}) if isinstance(self.drivers, str) else self.drivers
        return {name: float(value) for name, value in {**_IDM_DEFAULTS, **own}.items()}

    @property
    def metres(self) -> float:
        """The ring's length, rounded to whole cells on a lattice."""
        cell = CELL_METRES.get(self.model)
        return round(self.length / cell) * cell if cell else self.length

    @property
    def spacing(self) -> float:
        """Metres from front to front in the starting queue."""
        if self.model in CELL_METRES:
            return STANDING_METRES
        return max(CAR_METRES + self.idm["minGap"], STANDING_METRES) + 0.1

    def number(self, name: str) -> float:
        """Return a field or IDM parameter as a number. `drivers` gives the index of its model."""
        if name == "drivers":  # A user's function counts as the IDM, as neither has cells.
            return _MODELS.index(self.model) if self.model in _MODELS else 0
        part = name.removeprefix("drivers.")
        return self.idm[part] if part in _IDM_DEFAULTS else super().number(name)

    @field_serializer("top_speed")
    def _only_if_given(self, top_speed: float) -> float | None:
        """Dump a default top speed as None, so that it follows the drivers in a copy."""
        return None if self._drivers_own_speed else top_speed

    @model_validator(mode="before")
    @classmethod
    def _whole_seconds(cls, fields: Any) -> Any:
        whole = isinstance(warmup := fields.get("warmup"), float) and warmup.is_integer()
        return {**fields, "warmup": int(warmup)} if whole else fields  # SumoRing allows 200.0 too.

    @model_validator(mode="after")
    def _fits(self) -> Self:
        self._settle_duration()
        if self.top_speed is None:
            self._drivers_own_speed = True
            vars(self)["top_speed"] = 15.0 if self.model == "idm" else 30.0
        if (cell := CELL_METRES.get(self.model)) and self.number("top_speed") % cell:
            nearest = min(max(round(self.number("top_speed") / cell), 1), _FASTEST // cell) * cell
            raise refused(
                "top_speed",
                f"{self.model} has speeds in steps of {cell:g} m/s, so {self.top_speed:g} is not "
                f"allowed. Use {nearest:g}.",
            )
        if self.model != "idm" and self.spread not in (0, _DEFAULT_SPREAD):
            warnings.warn("spread has no effect unless the drivers are the IDM's.", stacklevel=1)
        return self

    def _check_room(self) -> None:
        if not isinstance(self.drivers, str):
            check_drivers(self.drivers, _IDM_DEFAULTS, "SUMO's ring takes its other attributes.")
        if self.cars > (most := int(self.metres / self.spacing + 1e-9)):
            raise refused(
                "cars", f"{self.cars} do not fit on {self.length:g} m. Use at most {most}."
            )

    def _settle_duration(self) -> None:
        if "seconds" in self.model_fields_set:
            if self.seconds % 1:
                raise refused("seconds", f"{self.seconds} is not allowed. Use whole seconds.")
            if "horizon" in self.model_fields_set and self.horizon != self.seconds:
                raise refused(
                    "seconds", f"it is {self.seconds:g}, but horizon is {self.horizon}. Give one."
                )
            vars(self)["horizon"] = int(self.seconds)
        vars(self)["seconds"] = float(self.horizon)


class SmallRingConfig(RingRoadConfig):
    """The ring of Wu et al.'s Flow: 22 IDM drivers on 260 m."""

    horizon: Horizon = 600
    length: Metres = 260.0
    cars: SomeCars = 22
    top_speed: TopSpeed | None = 15.0
    drivers: Drivers = {"accel": 1.0, "decel": 1.5, "tau": 1.0, "minGap": 2.0}  # noqa: RUF012
    seconds: Seconds = 600.0
    broadcast: bool = False
