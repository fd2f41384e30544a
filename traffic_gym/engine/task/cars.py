"""Descriptions of a road and its cars, and finding a car's leader or its column in another step."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import kernel

ABSENT = -1
_ENDLESS = 2**40  # The length in cells that stands in for a lane without an end.


class Entrance(NamedTuple):
    """Where cars wait to enter: before the road's start, or on a ramp beside some of its cells."""

    queue: str  # The metric that counts them.
    first_cell: int = 0
    cells: int = 0  # 0 at the road's start.


@dataclass(frozen=True)
class Scenery:
    """A road's geometry and units: what is needed to draw and measure it, beside its cars."""

    length: float | None  # In cells. None for a lane without an end.
    top_speed: float
    lanes: int = 1
    periodic: bool = True
    noisy_cells: int = 0  # At the end of the road; 0 unless only a section is noisy.
    # A car's length, unless `Cars` gives each its own. `position` is its front.
    car_cells: float = 1
    speed_unit: str = "cells/step"
    cell_metres: float = 7.5
    step_seconds: float = 1.0
    speed_in_si: float | None = None  # The m/s of one `speed_unit`, if that is not cells per step.
    hard_braking: float = 3  # The least loss of speed in one step that counts as hard.
    entrances: tuple[Entrance, ...] = ()
    has_jams: bool | None = None  # Whether to track jams. None tracks them on a periodic road.
    stopped_below: float = 0  # A jammed car stands still, or is slower than this.
    jam_gap: float = 1  # A jammed car's gap is less than this.
    # On a `kit.Road`, the metric `stopped` counts the cars slower than this. None counts speed 0.
    halted_below: float | None = None
    # The veh/h of a `flow` of 1, if the flow is not the road's own speed times its density.
    flow_in_si: float | None = None
    measures_in_si: bool = False  # Whether metrics are already in veh/h, m/s and g/km.
    flow_per_lane: bool = False  # Whether `flow` is one lane's, and not the sum of all.
    leaders: int = 1  # Lead cars on an endless road: one for all lanes, or one per lane.

    @property
    def jam_cells(self) -> float:
        """The length of the ring on which jams are tracked, or 0. An open road is padded to one."""
        if self.has_jams is False or not (self.periodic or self.has_jams):
            return 0
        return self.ring_cells or (self.length or _ENDLESS) + self.car_cells + self.jam_gap

    @property
    def ring_cells(self) -> float:
        """The length of a periodic road; 0 for any other."""
        return (self.length or 0) if self.periodic else 0

    @property
    def in_metres(self) -> bool:
        """Whether the road's own units are metres and seconds."""
        is_per_second = self.step_seconds == 1 or self.speed_in_si == 1
        return is_per_second and (self.cell_metres, self.speed_unit) == (1, "m/s")

    def stretch(self, cars: "Cars") -> tuple[int, float]:
        """Return the first cell and number of cells to draw. An endless lane shows all its cars."""
        if self.length is not None:
            return 0, self.length
        end = int(cars.position.max()) + 10
        cells = -(-(end - int(cars.position.min()) + 100) // 400) * 400
        return end - cells, cells


@dataclass(frozen=True, eq=False)
class Cars:
    """The cars' state, as arrays whose last axis is the car. Short rows are padded with id -1.

    Attributes:
        position: The car's cell; on RingRoad, the metres to its front.
        speed: In cells per step; on Platoon, in km/h; on RingRoad, in m/s.
        lane: 0 is the right lane.
        controlled: Whether it takes actions.
        id: The same for one car throughout an episode.
        agent: Its row in the action and the observation, or -1.
        length: In the unit of `position`. A road may leave it to the scenery's `car_cells`.
    """

    position: Array
    speed: Array
    lane: Array
    controlled: Array
    id: Array
    agent: Array
    length: Array = field(default=None, kw_only=True)  # type: ignore[arg-type]

    @classmethod
    def fixed(
        cls,
        position: Array,
        speed: Array,
        agent_car: Array,
        lane: Array | int = 0,
        length: Array | None = None,
    ) -> Self:
        """Build the cars of a closed road. `agent_car` lists the car that each action drives."""
        blank = np.zeros(position.shape, np.int32)
        agent, ids = blank + ABSENT, blank + np.arange(position.shape[-1], dtype=np.int32)
        agent[np.arange(len(agent))[:, None], agent_car] = np.arange(agent_car.shape[-1])
        arrays = position.copy(), widened(speed), blank + lane, agent != ABSENT, ids, agent
        return cls(*arrays, length=_broadcast_lengths(length, blank))

    @classmethod
    def passing(
        cls,
        position: Array,
        speed: Array,
        id: Array,
        agent: Array,
        lane: Array | int = 0,
        length: Array | None = None,
    ) -> Self:
        """Build the cars of an open road. Values are ignored where `id` is -1."""
        present = id != ABSENT
        agent = np.where(present, agent, ABSENT).astype(np.int32)
        position, speed = np.where(present, position, ABSENT), widened(speed * present)
        arrays = position, speed, present * np.int32(1) * lane, agent != ABSENT, id.copy(), agent
        return cls(*arrays, length=_broadcast_lengths(length, id))

    def arrays(self) -> dict[str, Array]:
        """Return the arrays by name. `length` is among them only if it was given."""
        return {name: array for name in _ARRAYS if (array := getattr(self, name)) is not None}

    def lengths(self, scenery: Scenery) -> Array:
        if self.length is None:
            return np.broadcast_to(scenery.car_cells, self.id.shape)
        return self.length

    def with_lengths(self, scenery: Scenery) -> Self:
        """Return a copy with `length` filled in from the scenery, as users receive it."""
        return replace(self, length=self.lengths(scenery))

    def rows(self, index: slice | tuple[slice, slice]) -> "Cars":
        return Cars(**{name: array[index] for name, array in self.arrays().items()})

    def row(self, index: int) -> "Cars":
        """Return the cars present in one env of a batch, or at one step of a trace."""
        present = self.id[index] != ABSENT
        return Cars(**{name: array[index][present] for name, array in self.arrays().items()})


_ARRAYS = tuple(one.name for one in fields(Cars))


def _broadcast_lengths(length: Array | None, like: Array) -> Any:
    return None if length is None else np.broadcast_to(length, like.shape).astype(float)


def wide_type(values: Array) -> np.dtype[Any]:
    """Return a dtype of at least 32 bits, so that users' arithmetic on `values` cannot overflow."""
    return np.promote_types(values.dtype, np.int32)


def widened(values: Array) -> Array:
    return values.astype(wide_type(values))


def ahead_in_lane(cars: Cars, scenery: Scenery) -> tuple[Array, Array]:
    """Return each car's bumper-to-bumper gap and its leader's speed, both as (env, car).

    The front car of an open road gets an infinite gap and its own speed. Absent cars get zeros.
    """
    present = cars.id != ABSENT
    lane = np.where(present, cars.lane, scenery.lanes)
    order = np.lexsort((cars.position, lane))
    lane, places = np.take_along_axis(lane, order, axis=1), np.arange(order.shape[1])
    is_front = np.diff(lane, append=-1) != 0
    rear = np.maximum.accumulate(np.where(np.diff(lane, prepend=-1) != 0, places, 0), axis=1)
    next_place = np.where(is_front, rear if scenery.ring_cells else places, places + 1)
    leader = np.empty_like(order)
    np.put_along_axis(leader, order, np.take_along_axis(order, next_place, axis=1), axis=1)
    distance = np.take_along_axis(cars.position, leader, axis=1) - cars.position
    distance = np.where(distance > 0, distance, distance + (scenery.ring_cells or np.inf))
    speed = np.take_along_axis(cars.speed, leader, axis=1)
    length = (
        scenery.car_cells if cars.length is None else np.take_along_axis(cars.length, leader, 1)
    )
    return np.where(present, distance - length, 0), speed * present


def match_columns(others: Array, ids: Array) -> Array:
    """Find each of the (row, car) `ids` in the same row of `others`. Return its column, or -1."""
    columns = np.empty(ids.shape, np.int64)
    _match(np.array(others, np.int64, order="C"), np.array(ids, np.int64, order="C"), columns)
    return columns


def columns_by_agent(agent: Array, agents: int) -> Array:
    """Invert the (row, car) array `agent`: return the column of each agent's car, or -1."""
    columns = np.full((len(agent), agents), ABSENT)
    _invert(np.array(agent, np.int32, order="C"), columns)
    return columns


def gather_columns(values: Array, columns: Array, for_new_cars: Array | float) -> Array:
    """Gather each row's `values` at `columns`, with `for_new_cars` where the column is -1."""
    carried = np.full(columns.shape, for_new_cars, np.result_type(values, for_new_cars))
    _carry(values, columns, carried)
    return carried


@kernel
def _invert(agent: Array, columns: Array) -> None:
    for row in range(len(agent)):
        for car, own in enumerate(agent[row]):
            if 0 <= own < columns.shape[1]:
                columns[row, own] = car


@kernel
def _carry(values: Array, columns: Array, carried: Array) -> None:
    for row in range(len(columns)):
        for car, column in enumerate(columns[row]):
            if column != ABSENT:
                carried[row, car] = values[row, column]


@kernel
def _match(others: Array, ids: Array, columns: Array) -> None:
    width = others.shape[1]
    for row in range(len(ids)):
        guess = 0  # Cars mostly keep their order, so the search resumes at the last match.
        for car in range(ids.shape[1]):
            columns[row, car] = ABSENT
            for _ in range(width if ids[row, car] != ABSENT else 0):
                found, guess = guess, guess + 1 if guess + 1 < width else 0
                if others[row, found] == ids[row, car]:
                    columns[row, car] = found
                    break
