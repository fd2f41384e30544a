"""A trace that keeps SUMO's own numbers beside the cells that a PaceCar policy sees."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.task.cars import Scenery
from traffic_gym.engine.task.units import Units, is_si
from traffic_gym.engine.trace import Trace
from traffic_gym.sumo.ring.config import SumoConfig


@dataclass(frozen=True, eq=False, repr=False)
class LatticeTrace(Trace):
    """A trace in cells and fifths of the top speed, whose results in SI units are unrounded.

    Attributes:
        in_metres: The same episode with SUMO's own positions and speeds.
    """

    in_metres: Trace = field(kw_only=True)

    @classmethod
    def of(cls, trace: Trace, fronts: Array, speeds: Array, config: SumoConfig) -> "LatticeTrace":
        """Add SUMO's `fronts` and `speeds`, both (step, car), to a trace in cells."""
        scenery = Scenery(
            config.length,
            config.top_speed,
            car_cells=config.car_metres,
            speed_unit="m/s",
            cell_metres=1,
            step_seconds=config.step_seconds,
            speed_in_si=1,
            measures_in_si=True,
        )
        exact = replace(trace, position=fronts % config.length, speed=speeds, scenery=scenery)
        exact = replace(exact, length=np.broadcast_to(config.car_metres, fronts.shape))
        return cls(**{f.name: getattr(trace, f.name) for f in fields(trace)}, in_metres=exact)

    def table(self, units: Units = "cells") -> dict[str, Array]:
        return self.in_metres.table(units) if is_si(units) else super().table(units)

    def detector(
        self, cell: Any, window: int = 60, lane: int | None = None, units: Units = "cells"
    ) -> dict[str, Array]:
        if not is_si(units):
            return super().detector(cell, window, lane, units)
        exact = replace(self, speed=self.in_metres.speed / self.scales(units)[2])
        return Trace.detector(exact, cell, window, lane, units)
