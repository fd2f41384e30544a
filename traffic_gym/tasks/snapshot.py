"""Plain copies of a road and its cars, for users, analysis and pictures."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from traffic_gym.core.arrays import Array

ABSENT = -1


@dataclass(frozen=True)
class Scenery:
    """What is needed to draw a road, beside its cars."""

    length: int | None  # None for a lane without an end.
    top_speed: float
    lanes: int = 1
    periodic: bool = True
    noisy_cells: int = 0  # At the end of the road; 0 unless only a section is noisy.
    car_cells: int = 1
    speed_unit: str = "cells/step"

    def stretch(self, cars: "Cars") -> tuple[int, int]:
        """The first cell and the number of cells to show. On an endless lane it follows car 0."""
        if self.length is not None:
            return 0, self.length
        end = int(cars.position.max()) + 10
        cells = -(-(end - int(cars.position.min()) + 100) // 400) * 400
        return end - cells, cells


@dataclass(frozen=True, eq=False)
class Cars:
    """Arrays whose last axis is the car. Where rows differ in length, id -1 pads them."""

    position: Array
    speed: Array
    lane: Array
    controlled: Array
    id: Array

    @classmethod
    def fixed(cls, position: Array, speed: Array, agent_car: Array, lane: Any = 0) -> Self:
        """The cars of roads that no car enters or leaves."""
        controlled = np.zeros(position.shape, bool)
        np.put_along_axis(controlled, agent_car, True, axis=-1)
        blank = np.zeros(position.shape, np.int32)
        ids = blank + np.arange(position.shape[-1], dtype=np.int32)
        return cls(position, speed, blank + lane, controlled, ids)

    def rows(self, index: slice) -> "Cars":
        return Cars(*(getattr(self, field.name)[index] for field in fields(Cars)))

    def row(self, index: int) -> "Cars":
        """The cars present in one env of a batch, or at one step of a trace."""
        present = self.id[index] != ABSENT
        return Cars(*(getattr(self, field.name)[index][present] for field in fields(Cars)))


@dataclass(frozen=True, eq=False)
class Trace(Cars):
    """One episode. Car arrays and `info` have a row for the start and one after each step."""

    action: Array
    reward: Array
    info: dict[str, Array]
    scenery: Scenery
