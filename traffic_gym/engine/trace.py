"""A recorded episode, and the tables made of it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import choose, whole_number
from traffic_gym.core.limits import MAX_STEPS
from traffic_gym.engine.matching import columns_in, earlier
from traffic_gym.engine.snapshot import ABSENT, Cars, Scenery

Units = Literal["cells", "si"]


@dataclass(frozen=True, eq=False)
class Trace(Cars):
    """One episode. Car arrays and `info` have a row for the start and one after each step.

    Attributes:
        action: (step, agent).
        reward: One number a step.
        info: Each metric of `info`, by name.
        headline: The name of the task's headline metric, or "reward".
    """

    action: Array
    reward: Array
    info: dict[str, Array]
    scenery: Scenery
    headline: str = "flow"

    def table(self, units: Units = "cells") -> dict[str, Array]:
        """A row for each car and step, as a dict of columns.

        The columns are `step`, `time`, `id`, `lane`, `position`, `speed`, `acceleration`,
        `controlled`, `agent` and `action`. The last is what the car was told in the step that led
        to the row. It is NaN where there was none, as is the acceleration in a car's first row.

        Args:
            units: "cells" keeps the road's own units. "si" gives s, m, m/s and m/s^2. Where a
                road's paper gives no scale, a cell is 7.5 m and a step 1 s.

        Example:
            pandas.DataFrame(traffic_gym.record("PaceCar", "expert").table(units="si"))
        """
        metres, seconds, speed_unit = self.scales(units)
        columns = columns_in(self.id[:-1], self.id[1:])
        change, told = np.full((2, *self.id.shape), np.nan)
        change[1:] = self.speed[1:] - earlier(self.speed[:-1], columns, np.nan)
        if self.action.size:
            agent = earlier(self.agent[:-1], columns, ABSENT).astype(np.int64)
            told[1:] = earlier(self.action, agent, np.nan)
        present = self.id != ABSENT
        step = present.nonzero()[0]
        return {
            "step": step,
            "time": step * seconds,
            "id": self.id[present],
            "lane": self.lane[present],
            "position": self.position[present] * metres,
            "speed": self.speed[present] * speed_unit,
            "acceleration": change[present] * speed_unit / seconds,
            "controlled": self.controlled[present],
            "agent": self.agent[present],
            "action": told[present],
        }

    def detector(
        self, cell: int, window: int = 60, lane: int | None = None, units: Units = "cells"
    ) -> dict[str, Array]:
        """What a loop in the road at `cell` measures, with a row for each window of steps.

        The columns are `step` and `time` (the window's start), `steps` (its length; the last may
        be shorter), `count` (cars that reached or passed the cell), `flow` (the count a step, or
        an hour in SI), `speed` (their mean, or NaN) and `occupancy` (the share of steps after
        which a car stood on the cell). A car that left the road in the step in which it passed
        is counted, but has no speed.

        Args:
            cell: Where the loop lies.
            window: Steps in a row.
            lane: One lane, or None for all.
            units: As in `table`.

        Example:
            traffic_gym.record("Motorway", "expert").detector(200, window=30)["count"]
        """
        scenery, (_, seconds, speed_unit) = self.scenery, self.scales(units)
        cell = whole_number("cell", cell, 0, scenery.length and scenery.length - 1)
        starts = np.arange(0, len(self.reward), whole_number("window", window, 1, MAX_STEPS))
        watched = self.id != ABSENT
        if lane is not None:
            watched &= self.lane == whole_number("lane", lane, 0, scenery.lanes - 1)

        def by_window(values: Array) -> Array:
            return np.add.reduceat(values.sum(axis=1), starts)

        passes = self._passes(cell) * watched[1:]
        gone = columns_in(self.id[1:], self.id[:-1]) == ABSENT
        timed = by_window(passes)
        count = timed + by_window(watched[:-1] & gone & (self.position[:-1] < cell))
        covers = (self.position >= cell) & (self.position < cell + scenery.car_cells) & watched
        steps = np.diff(starts, append=len(self.reward))
        mean_speed = by_window(passes * self.speed[1:]) / np.where(timed, timed, np.nan)
        return {
            "step": starts,
            "time": starts * seconds,
            "steps": steps,
            "count": count,
            "flow": count / steps * (3600 / seconds if units.lower() == "si" else 1),
            "speed": mean_speed * speed_unit,
            "occupancy": by_window(covers[1:]) / (steps * (scenery.lanes if lane is None else 1)),
        }

    def headline_values(self) -> tuple[str, Array]:
        """The task's headline metric in words, and its value in each row."""
        values = self.info.get(self.headline, np.concatenate([[0], self.reward]))
        return headline_label(self.headline), values

    def _passes(self, cell: int) -> Array:
        """(step, car): how often the car that ends a step in this column reached `cell` in it."""
        now, ring = self.position[1:].astype(np.int64), self.scenery.ring_cells
        if ring:  # Only a speed in cells tells of a car that goes round more than once.
            moves = (
                (now - self.position[:-1] + 1) % ring - 1
                if self.scenery.speed_in_si
                else self.speed[1:]
            )
            return (now - cell) // ring - (now - moves.astype(np.int64) - cell) // ring
        before = earlier(self.position[:-1], columns_in(self.id[:-1], self.id[1:]), now - 1)
        return ((before < cell) & (cell <= now)).astype(np.int64)

    def scales(self, units: str) -> tuple[float, float, float]:
        """The size of a cell, a step and a unit of speed."""
        if choose("units", units, ("cells", "si")) == "cells":
            return 1, 1, 1
        metres, seconds = self.scenery.cell_metres, self.scenery.step_seconds
        return metres, seconds, self.scenery.speed_in_si or metres / seconds


def headline_label(headline: str) -> str:
    return "reward a step" if headline == "reward" else headline.replace("_", " ")
