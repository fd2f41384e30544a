"""The fields of the Motorway task."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from traffic_gym.core.errors import refused
from traffic_gym.core.settings import Probability
from traffic_gym.engine.task.config import CarCount, ClosedRoadConfig, Horizon, Length, SomeCars
from traffic_gym.roads.cell_motorway.rules import TOP_SPEED

Speed = Annotated[int, Field(ge=1, le=TOP_SPEED)]


class MotorwayConfig(ClosedRoadConfig):
    """Malerczyk et al.'s two lanes."""

    horizon: Horizon = 300
    length: Length = 400
    """Cells in each lane."""
    cars: SomeCars = 96
    """Cars on both lanes together."""
    controlled: CarCount | Literal["all"] = 29
    """How many cars take actions. They are drawn for each episode."""
    v_max_range: tuple[Speed, Speed] = (3, 7)
    """A car's top speed is a rounded normal draw, repeated until it lies in this range."""
    v_max_mean: Annotated[float, Field(ge=1, le=TOP_SPEED)] = 5.0
    """The mean of that draw."""
    v_max_sd: Annotated[float, Field(ge=0.25, le=100)] = 2.0
    """The standard deviation of that draw."""
    p_range: tuple[Probability, Probability] = (0.1, 0.3)
    """Range of a driver's chance to slow down at random."""
    p0_range: tuple[Probability, Probability] = (0.6, 0.9)
    """Range of a driver's chance to fail to start."""
    p_change_range: tuple[Probability, Probability] = (0.6, 1.0)
    """Range of a driver's chance to take a lane change that is on offer."""

    @property
    def lanes(self) -> int:
        return 2

    @model_validator(mode="after")
    def _fits(self) -> Self:
        for name in ("v_max_range", "p_range", "p0_range", "p_change_range"):
            low, high = getattr(self, name)
            if low > high:
                raise refused(name, f"{low} is above {high}. Give the lower end first.")
        return self
