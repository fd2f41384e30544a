"""The fields of the OpenRoad task."""

from typing import Annotated, Literal

from pydantic import Field

from traffic_gym.core.limits import MAX_CARS
from traffic_gym.core.settings import Probability
from traffic_gym.engine.task.config import CarCount, TaskConfig, Warmup
from traffic_gym.roads.open_road.rules import RUNNING_TYPES


class OpenRoadConfig(TaskConfig):
    """Yamamoto et al.'s lane, open at both ends."""

    length: Annotated[int, Field(ge=1, le=MAX_CARS)] = 200
    """Cells in the road."""
    controlled: CarCount = 48
    """Slots for controlled cars. A car holds its slot until it leaves."""
    p_controlled: Probability = 0.25
    """Chance that an entering car takes the lowest free slot."""
    rule: Literal["nb-nf", "nb-f", "b-nf", "b-f", "b-nf-a", "b-f-a"] = "b-f"
    """The background cars' running type."""
    fluctuation: Annotated[float, Field(ge=0, le=8)] | None = None
    """Their k, the chance in 16 of each of -1 and +1; None means the type's own (0 or 8)."""
    warmup: Warmup = 500
    """Steps from an empty road before the episode, in which controlled cars drive `published`."""

    def number(self, name: str) -> float:
        if name == "fluctuation" and self.fluctuation is None:
            return RUNNING_TYPES[self.rule][1]
        return super().number(name)
