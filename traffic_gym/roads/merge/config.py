"""The fields of the Merge task."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from traffic_gym import kit

_MOST_CELLS = 10_000_000
Cell = Annotated[int, Field(ge=0, le=_MOST_CELLS)]


class MergeConfig(kit.TaskConfig):
    """One open lane of slow starters (VDR), with a queue at its entrance and one on a ramp."""

    length: Annotated[int, Field(ge=2, le=_MOST_CELLS)] = 300
    """Cells in the road."""
    controlled: Cell = 32
    """Slots for controlled cars. A car holds its slot until it leaves."""
    p_controlled: kit.Probability = 0.2
    """Chance that a car from the entrance takes the lowest free slot."""
    v_max: Annotated[int, Field(ge=1, le=100)] = 5
    """Top speed in cells per step."""
    p: kit.Probability = 0.2
    """Chance that a moving car slows down at random."""
    p0: kit.Probability = 0.75
    """Chance that a standing car slows down at random."""
    p_entrance: kit.Probability = 0.4
    """Chance in each step that a car joins the entrance's queue."""
    p_ramp: kit.Probability = 0.1
    """Chance in each step that a car joins the ramp's queue."""
    ramp_start: Cell = 200
    """The first cell into which cars from the ramp can merge."""
    ramp_cells: Annotated[int, Field(ge=1, le=_MOST_CELLS)] = 20
    """How many such cells there are."""
    ramp_clearance: Annotated[int, Field(ge=0, le=100)] = 1
    """Empty cells that a merging car needs on each side."""
    ramp_speed: Annotated[int, Field(ge=0, le=100)] = 2
    """A merging car's speed."""
    warmup: Annotated[int, Field(ge=0, le=1_000_000_000)] = 100
    """Steps from an empty road before the episode, in which controlled cars drive `published`."""

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.ramp_start + self.ramp_cells > self.length:
            raise kit.refused(
                "ramp_start",
                f"a ramp of {self.ramp_cells} cells from {self.ramp_start} runs past the road's "
                f"{self.length} cells. Lower ramp_start or ramp_cells.",
            )
        if self.ramp_speed > self.v_max:
            raise kit.refused(
                "ramp_speed", f"{self.ramp_speed} is not allowed. Use at most v_max ({self.v_max})."
            )
        return self
