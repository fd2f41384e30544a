"""The fields of the Platoon task."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from traffic_gym.core.errors import refused
from traffic_gym.core.limits import MAX_CARS, MAX_LENGTH
from traffic_gym.engine.task.config import CarCount, Horizon, TaskConfig, count_controlled
from traffic_gym.roads.platoon.rules import CAR_CELLS, STEP_SECONDS, TOP_SPEED

Follower = Annotated[int, Field(ge=1, le=MAX_CARS)]
Gain = Annotated[float, Field(ge=-100, le=100)]


class PlatoonConfig(TaskConfig):
    """Shimizu et al.'s followers behind one leader."""

    horizon: Horizon = 1200
    cars: Annotated[int, Field(ge=2, le=MAX_CARS)] = 16
    """Cars, the leader (car 0) among them."""
    controlled: CarCount | Literal["all"] | tuple[Follower, ...] = 1
    """A list of followers, or a count that is spread backward from car `cars` // 4."""
    gap: Annotated[int, Field(ge=0, le=MAX_LENGTH)] = 30
    """Empty cells between cars at the start."""
    leader: Literal["random", "paper"] = "random"
    """The leader brakes at random, or starts at 40 km/h and speeds up as in the paper."""
    leaders: Annotated[int, Field(ge=1, le=4)] = 1
    """How many cars ahead the background cars follow, with the paper's gains."""
    gains: Annotated[tuple[Gain, ...], Field(min_length=1, max_length=100)] | None = None
    """Gains in 1/s, nearest leader first, in place of `leaders`."""
    delay: Annotated[float, Field(ge=0, le=100)] = 1.0
    """Reaction time in seconds, in whole steps of 0.1."""
    cell_speed: Annotated[float, Field(ge=TOP_SPEED, le=1000)] = TOP_SPEED
    """The km/h at which a car moves a cell in every step. The paper has 80; 108 is to scale."""

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.cars * (self.gap + CAR_CELLS) > MAX_LENGTH:
            raise refused(
                "gap",
                f"{self.cars} cars with gaps of {self.gap} are longer than the limit of "
                f"{MAX_LENGTH:,} cells.",
            )
        if not isinstance(self.controlled, tuple):
            count_controlled(self.controlled, self.cars - 1)
        elif len({car for car in self.controlled if car < self.cars}) < len(self.controlled):
            raise refused("controlled", f"list different followers, from 1 to {self.cars - 1}.")
        if self.gains is not None and self.leaders not in (1, len(self.gains)):
            raise refused("gains", f"{len(self.gains)} given, but leaders is {self.leaders}.")
        steps = self.delay / STEP_SECONDS
        if abs(steps - round(steps)) > 1e-6:
            raise refused("delay", f"{self.delay} is not allowed. Use a multiple of 0.1 seconds.")
        return self
