"""The fields of the three ring tasks."""

import warnings
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from traffic_gym.core.errors import refused
from traffic_gym.core.limits import MAX_LENGTH
from traffic_gym.core.settings import Probability
from traffic_gym.engine.task.config import CarCount, ClosedRoadConfig, Length, SomeCars, Warmup

Cells = Annotated[int, Field(ge=0, le=MAX_LENGTH)]
Rule = Literal["nasch", "exns", "gns"]
Share = Annotated[int, Field(ge=0, le=100)]


class RingConfig(ClosedRoadConfig):
    length: Length = 100
    """Cells in the ring."""
    cars: SomeCars = 14
    """Cars on the ring."""
    placement: Literal["spread", "platoon", "random"] = "spread"
    """Which cars are controlled: evenly spread, one behind another, or drawn for each episode."""
    v_max: Annotated[int, Field(ge=1, le=100)] = 5
    """Top speed in cells per step."""
    rule: Rule = "nasch"
    """The background cars' rule."""
    share: Share = 0
    """How many cars ahead share their state under GNS. A controlled car observes one more."""
    p: Probability = 1 / 64
    """Chance that a moving car slows down at random."""
    p0: Probability | None = 0.75
    """Chance that a standing car slows down at random; None means `p`."""
    noisy_cells: Cells | None = None
    """The length of the section in which cars slow down at random; None means everywhere."""
    start: Literal["random", "even", "queue"] = "random"
    """Where cars start."""
    start_gap: Cells = 0
    """Empty cells between the cars of a queue."""
    start_speed: Annotated[int, Field(ge=0, le=100)] = 0
    """Every car's first speed."""
    warmup: Warmup = 100
    """Steps before the episode, in which controlled cars drive `published`."""
    broadcast: bool = True
    """Whether cars also observe road-wide V2X information."""

    def number(self, name: str) -> float:
        if getattr(self, name, 0) is None:
            return {"p0": self.p, "noisy_cells": self.length}[name]
        return super().number(name)

    @model_validator(mode="after")
    def _fits(self) -> Self:
        for name, bound in (("noisy_cells", "length"), ("start_speed", "v_max")):
            value, most = getattr(self, name), getattr(self, bound)
            if value is not None and value > most:
                raise refused(name, f"{value} is not allowed. Use at most {bound} ({most}).")
        if self.start == "queue" and (self.cars - 1) * (self.start_gap + 1) >= self.length:
            most = (self.length - 1) // (self.cars - 1) - 1
            raise refused(
                "start_gap",
                f"a queue of {self.cars} cars with gaps of {self.start_gap} does not "
                f"fit on {self.length} cells. Use at most {most}.",
            )
        if self.start != "queue" and self.start_gap:
            warnings.warn("start_gap has no effect unless start is 'queue'.", stacklevel=1)
        return self


class PaceCarConfig(RingConfig):
    """A ring on which standing cars are slow to start (VDR), so that a jam feeds itself."""


class BottleneckConfig(RingConfig):
    """Ishikawa and Arai's road."""

    cars: SomeCars = 18
    rule: Rule = "exns"
    p: Probability = 0.75
    p0: Probability | None = None
    noisy_cells: Cells | None = 10


class CooperativeConfig(BottleneckConfig):
    """The same road, denser than GNS can keep flowing."""

    cars: SomeCars = 22
    controlled: CarCount | Literal["all"] = "all"
    rule: Rule = "gns"
    share: Share = 3
