"""A recorded episode, and the tables and loop-detector readings made of it."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import whole_number
from traffic_gym.core.limits import MAX_STEPS
from traffic_gym.core.notebook import data_frame, html_table
from traffic_gym.engine.task.cars import (
    ABSENT,
    Cars,
    Scenery,
    ahead_in_lane,
    gather_columns,
    match_columns,
)
from traffic_gym.engine.task.units import Units, is_si, metric_label, si_scales

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Trace(Cars):
    """One episode. Car arrays and `info` have a row for the start and one after each step.

    Attributes:
        action: (step, agent), with one more axis if a car's action has several numbers.
        reward: One number per step.
        info: Each metric of `info`, by name.
        headline: The name of the task's headline metric, or "reward".
        observation: (row, agent, ...), as the env returned it; None unless `record` kept it.
        observation_names: The names of one car's observed numbers, if those were kept.
        local_reward: (step, agent); None unless `record` kept it.
    """

    action: Array
    reward: Array
    info: dict[str, Array]
    scenery: Scenery
    headline: str = "flow"
    setting: str = ""  # A phrase that follows the word "episode" in titles.
    observation: Array | None = None
    observation_names: tuple[str, ...] = ()
    local_reward: Array | None = None

    def table(self, units: Units = "cells") -> dict[str, Array]:
        """Return a dict of columns, with a row for each car and step.

        The columns are `step`, `time`, `id`, `lane`, `position`, `speed`, `acceleration`,
        `controlled`, `agent` and `action`. The last is the car's action in the step that led
        to the row. It is NaN where there was none, as is the acceleration in a car's first row.
        An action's further numbers follow as `action_2` and so on.

        The last columns are the car's `length`, its `gap` to the rear of the next car in its lane,
        and that car's id, `leader`. With no car ahead, the gap is NaN and the leader -1.
        If the trace has them, a controlled car's `local_reward` for the step that led to the row
        follows, and `observed_NAME` for each number that it observes there, in any `units`.

        Args:
            units: "cells" keeps the road's own units. "si" gives s, m, m/s and m/s^2. Where a
                road's paper gives no scale, a cell is 7.5 m and a step 1 s.

        Example:
            traffic_gym.record("PaceCar", "expert").table(units="si")["gap"]
        """
        metres, seconds, speed_unit = self.scales(units)
        columns = match_columns(self.id[:-1], self.id[1:])
        numbers = np.moveaxis(np.atleast_3d(self.action), 2, 0)
        change, *actions = np.full((1 + len(numbers), *self.id.shape), np.nan)
        change[1:] = self.speed[1:] - gather_columns(self.speed[:-1], columns, np.nan)
        if self.action.size:
            agent = gather_columns(self.agent[:-1], columns, ABSENT).astype(np.int64)
            for by_car, by_agent in zip(actions, numbers, strict=True):
                by_car[1:] = gather_columns(by_agent, agent, np.nan)
        present = self.id != ABSENT
        step, (gap, leader) = present.nonzero()[0], self._gaps_and_leaders()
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
            "action": actions[0][present],
            **{f"action_{k}": values[present] for k, values in enumerate(actions[1:], start=2)},
            "length": self.lengths(self.scenery)[present] * metres,
            "gap": gap[present] * metres,
            "leader": leader[present],
            **{name: by_car[present] for name, by_car in self._kept_by_car(columns).items()},
        }

    def _kept_by_car(self, columns: Array) -> dict[str, Array]:
        """Return the local rewards and observations as (row, car), with NaN for a human driver.

        `columns` has each car's column in the row before.
        """
        kept, agent = {}, self.agent.astype(np.int64)
        if self.local_reward is not None:
            acted = gather_columns(agent[:-1], columns, ABSENT)
            kept["local_reward"] = np.full(agent.shape, np.nan)
            kept["local_reward"][1:] = gather_columns(self.local_reward, acted, np.nan)
        if self.observation is not None:
            flat = self.observation.reshape(
                *self.observation.shape[:2], len(self.observation_names)
            )
            for name, by_agent in zip(self.observation_names, np.moveaxis(flat, 2, 0), strict=True):
                kept[f"observed_{name}"] = gather_columns(by_agent, agent, np.nan)
        return kept

    def to_frame(self, units: Units = "cells") -> "DataFrame":
        """Return `table` as a pandas frame. It needs the `pandas` extra."""
        return data_frame(self.table(units))

    def _gaps_and_leaders(self) -> tuple[Array, Array]:
        # With ids in the place of speeds, the "speed ahead" is the leader's id.
        named = Cars(**self.arrays() | {"speed": self.id})
        gap, leader = ahead_in_lane(named, self.scenery)
        is_led = np.isfinite(gap)
        return np.where(is_led, gap, np.nan), np.where(is_led, leader, ABSENT)

    def detector(
        self, cell: int, window: int = 60, lane: int | None = None, units: Units = "cells"
    ) -> dict[str, Array]:
        """Return the readings of a loop detector at `cell`, with a row for each window of steps.

        The columns are `step` and `time` (the window's start), `steps` (its length; the last may
        be shorter), `count` (cars whose front reached or passed the cell), `flow` (the count a
        step, or an hour in SI), `speed` (their arithmetic mean: the time-mean speed), `occupancy`
        (the share of the time that a car covered the loop, if cars move evenly within a step) and
        `harmonic_speed` (their harmonic mean: the space-mean speed, which is flow over density).
        Speeds are NaN where no car passed. A car that left the road in the step in which it
        passed is counted, but has no speed.

        Args:
            cell: Where the loop lies; on RingRoad, in metres.
            window: The number of steps in each window.
            lane: One lane, or None for all.
            units: As in `table`.

        Example:
            traffic_gym.record("Motorway", "expert").detector(200, window=30)["count"]
        """
        scenery, (_, seconds, speed_unit) = self.scenery, self.scales(units)
        last_cell = math.ceil(scenery.length) - 1 if scenery.length else None
        cell = whole_number("cell", cell, 0, last_cell)
        starts = np.arange(0, len(self.reward), whole_number("window", window, 1, MAX_STEPS))
        watched = self.id != ABSENT
        if lane is not None:
            watched &= self.lane == whole_number("lane", lane, 0, scenery.lanes - 1)

        def by_window(values: Array) -> Array:
            return np.add.reduceat(values.sum(axis=1), starts)

        passes, covered = (part * watched[1:] for part in _loop_crossings(self, scenery, cell))
        left, left_covered = (part * watched[:-1] for part in _exit_crossings(self, scenery, cell))
        timed, speed = by_window(passes), self.speed[1:]
        count, steps = timed + by_window(left), np.diff(starts, append=len(self.reward))
        with np.errstate(divide="ignore", invalid="ignore"):
            mean = by_window(passes * speed) / timed
            harmonic = timed / by_window(np.where(passes, passes / speed, 0))
        loops = scenery.lanes if lane is None else 1
        return {
            "step": starts,
            "time": starts * seconds,
            "steps": steps,
            "count": count,
            "flow": count / steps * (3600 / seconds if units.lower() == "si" else 1),
            "speed": mean * speed_unit,
            "occupancy": by_window(covered + left_covered) / (steps * loops),
            "harmonic_speed": harmonic * speed_unit,
        }

    def headline_values(self) -> tuple[str, Array]:
        """Return the label of the headline metric, and its value at the start and each step."""
        values = self.info.get(self.headline, np.concatenate([[0], self.reward]))
        return headline_label(self.headline), values

    def scales(self, units: str) -> tuple[float, float, float]:
        """Return the size in `units` of a cell, a step and the road's unit of speed."""
        return si_scales(self.scenery) if is_si(units) else (1, 1, 1)

    def __repr__(self) -> str:
        return f"<{self._title()}; see table() and to_frame()>"

    def _repr_html_(self) -> str:
        rows = (
            [
                metric_label(name, self.scenery, in_info=self.info),
                *(f"{value:.5g}" for value in (own.mean(), own.min(), own.max(), own[-1])),
            ]
            for name, own in {"reward": self.reward, **self.info}.items()
        )
        note = "table() and to_frame() give a row for each car and step."
        return html_table(self._title(), ["by step", "mean", "min", "max", "last"], rows, [note])

    def _title(self) -> str:
        cars, controlled = (
            len(np.unique(self.id[chosen])) for chosen in (self.id != ABSENT, self.controlled)
        )
        episode = f"Trace of an episode {self.setting}".strip()
        steps = f"{len(self.reward):,} steps of {self.scenery.step_seconds:g} s"
        return f"{episode}: {steps}, {cars:,} vehicles, {controlled:,} controlled"


def headline_label(headline: str) -> str:
    return "reward per step" if headline == "reward" else headline.replace("_", " ")


def _loop_crossings(cars: Cars, scenery: Scenery, loop: int) -> tuple[Array, Array]:
    """Return each car's passes of a loop detector, and the share of the step that it covers it.

    Both are (step, car), with cars in the order that they have after the step. A car that has just
    entered is taken to come from one cell further back.
    """
    now, ring = cars.position[1:].astype(float), scenery.ring_cells
    before = gather_columns(cars.position[:-1], match_columns(cars.id[:-1], cars.id[1:]), now - 1)
    body = cars.lengths(scenery)[1:]
    if not ring:
        return _crossing(before - loop, now - loop, 0, body, ring)
    move = (now - before + 1) % ring - 1  # Rounding to cells can put a car back by one.
    if not scenery.speed_in_si:  # Only a speed in cells reveals a car that laps the ring.
        move += ring * np.rint((cars.speed[1:] - move) / ring).clip(0)
    before, after = (before - loop) % ring, (now - loop) % ring
    return _crossing(before, after, np.rint((before + move - after) / ring), body, ring)


def _exit_crossings(cars: Cars, scenery: Scenery, loop: int) -> tuple[Array, Array]:
    """Return what `_loop_crossings` does for cars that leave, in their order before the step.

    Such a car is taken to move at its last speed, or faster if it needs that to leave.
    """
    gone = (match_columns(cars.id[1:], cars.id[:-1]) == ABSENT) & (cars.id[:-1] != ABSENT)
    before = cars.position[:-1].astype(float)
    metres_per_step = (scenery.speed_in_si or 0) * scenery.step_seconds
    move = cars.speed[:-1] * (metres_per_step / scenery.cell_metres or 1)
    body = cars.lengths(scenery)[:-1]
    after = np.maximum(before + move, scenery.length or loop + body)
    passes, covered = _crossing(before - loop, after - loop, 0, body, scenery.ring_cells)
    return passes * gone, covered * gone


def _crossing(
    before: Array, after: Array, laps: Array | int, body: Array, ring: float
) -> tuple[Array, Array]:
    """Return passes and coverage. `before` and `after` are cars' fronts, relative to the loop."""
    move = after - before + laps * ring
    passes = laps + ((before < 0) & (after >= 0))
    under = after.clip(0, body) - before.clip(0, body) + laps * body
    stands_on = (after >= 0) & (after < body)
    covered = np.where(move != 0, under / np.where(move != 0, move, 1), stands_on)
    return np.asarray(passes, np.int64), covered
