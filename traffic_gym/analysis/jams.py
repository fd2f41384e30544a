"""Following jams from step to step, on periodic and open roads.

A jam starts when four or more stopped cars touch in a lane; the road's `Scenery` says what counts
as stopped and as touching. A run of touching stopped cars of any size continues the oldest jam, not
yet continued in this step, that one of its cars was in a step ago. Runs are taken lane by lane, by
rising cell, and may wrap.
"""

from typing import NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.compiling.jit import kernel
from traffic_gym.engine.recording.trace import Trace
from traffic_gym.engine.task.cars import ABSENT, Cars, Scenery
from traffic_gym.engine.task.matching import columns_in

SMALLEST_JAM = 4
_NO_JAM = -1
Road = tuple[float, float]  # The length, and the distance below which two fronts touch.
_ENV, _ORIGIN, _LAST_SEEN, _WIDTH = range(4)


class Jams(NamedTuple):
    """One entry a jam, oldest first."""

    env: Array
    origin: Array  # The step after which it first stood.
    duration: Array  # Steps alive.
    width: Array  # The most cars that it held at once.


class JamTracker:
    def __init__(self, scenery: Scenery) -> None:
        self._road = float(scenery.jam_cells), float(scenery.car_cells + scenery.jam_gap)
        self._stopped_below = scenery.stopped_below
        self._table = np.zeros((0, 4), np.int64)
        self._count = self._step = 0
        self._ids: Array | None = None

    def update(self, cars: Cars) -> None:
        """Take in the cars of every env after one more step."""
        self._step += 1
        needed = self._count + cars.id.size // SMALLEST_JAM
        if needed > len(self._table):
            self._table = np.resize(self._table, (2 * needed, 4))
        if self._ids is None:
            self._jam_of_car = np.full(cars.id.shape, _NO_JAM)
        elif not np.array_equal(self._ids, cars.id):
            before, self._jam_of_car = self._jam_of_car, columns_in(self._ids, cars.id)
            _carry_over(before, self._jam_of_car)
        slow = cars.speed < self._stopped_below if self._stopped_below else cars.speed == 0
        self._ids, stopped = cars.id, np.ascontiguousarray(slow & (cars.id != ABSENT))
        places = np.ascontiguousarray(cars.lane * self._road[0] + cars.position, float)
        _set_aside_moving(stopped, places, self._jam_of_car)
        arrays = places, np.argsort(places), self._jam_of_car, self._table
        self._count = _follow(*arrays, self._road, self._step, self._count)

    def jams(self) -> Jams:
        env, origin, last_seen, width = self._table[: self._count].T
        return Jams(env, origin, last_seen - origin + 1, width)


def find_jams(trace: Trace) -> Jams:
    """Every jam of a recorded episode.

    Example:
        find_jams(traffic_gym.record("PaceCar", "expert")).duration
    """
    if not trace.scenery.jam_cells:
        raise InputError("Jams are not tracked on this road: its cars do not come to a stand.")
    tracker = JamTracker(trace.scenery)
    for step in range(1, len(trace.id)):
        tracker.update(trace.rows(slice(step, step + 1)))
    return tracker.jams()


@kernel
def _carry_over(jam_before: Array, columns: Array) -> None:
    """Replace each car's earlier column by the jam that it was in."""
    for env in range(len(columns)):
        for car, column in enumerate(columns[env]):
            columns[env, car] = _NO_JAM if column == ABSENT else jam_before[env, column]


@kernel
def _set_aside_moving(stopped: Array, places: Array, jam_of_car: Array) -> None:
    for env in range(len(stopped)):
        for car in range(stopped.shape[1]):
            places[env, car] = places[env, car] if stopped[env, car] else np.inf
            jam_of_car[env, car] = jam_of_car[env, car] if stopped[env, car] else _NO_JAM


@kernel
def _touch(place: Array, cars: Array, index: int, road: Road) -> bool:
    """Whether a car stands right ahead of the one before it, in a lane's circular list."""
    (length, reach), behind = road, place[cars[(index - 1) % len(cars)]]
    return length - (behind - place[cars[index % len(cars)]]) % length < reach


@kernel
def _run_size(place: Array, cars: Array, first: int, last: int, road: Road) -> int:
    """How many cars touch each other from `first` on, before `last`."""
    size = 1
    while first + size < last and _touch(place, cars, first + size, road):
        size += 1
    return size


@kernel
def _oldest_jam(jam_of: Array, cars: Array, first: int, size: int, table: Array, step: int) -> int:
    """The oldest jam that one of a run's cars was in, and that has not gone on in this step."""
    oldest = _NO_JAM
    for index in range(first, first + size):
        jam = jam_of[cars[index]]
        if jam != _NO_JAM and table[jam, _LAST_SEEN] < step:
            oldest = jam if oldest == _NO_JAM else min(oldest, jam)
    return oldest


@kernel
def _follow_lane(
    place: Array,
    cars: Array,
    jam_of: Array,
    table: Array,
    road: Road,
    env: int,
    step: int,
    count: int,
) -> int:
    """Continue or start a jam for each run of a lane's stopped `cars`; return the jams so far."""
    first = 0  # A run that wraps comes first, and begins at the end of the list.
    while -first < len(cars) and _touch(place, cars, first, road):
        first -= 1
    last = first + len(cars)
    while first < last:
        size = _run_size(place, cars, first, last, road)
        jam = _oldest_jam(jam_of, cars, first, size, table, step)
        if jam == _NO_JAM and size >= SMALLEST_JAM:
            jam, count = count, count + 1
            table[jam, _ENV], table[jam, _ORIGIN], table[jam, _WIDTH] = env, step, 0
        if jam != _NO_JAM:
            table[jam, _LAST_SEEN], table[jam, _WIDTH] = step, max(table[jam, _WIDTH], size)
        for index in range(first, first + size):
            jam_of[cars[index]] = jam
        first += size
    return count


@kernel
def _follow(
    places: Array, order: Array, jam_of_car: Array, table: Array, road: Road, step: int, count: int
) -> int:
    """Take each lane of each env in turn. A place is lane * length + cell, or inf if moving."""
    for env in range(len(places)):
        place, cars, first = places[env], order[env], 0
        while first < len(cars) and place[cars[first]] < np.inf:
            end = _lane_end(place, cars, first, road)
            count = _follow_lane(
                place, cars[first:end], jam_of_car[env], table, road, env, step, count
            )
            first = end
    return count


@kernel
def _lane_end(place: Array, cars: Array, first: int, road: Road) -> int:
    """Where the stopped cars end that share the lane of the one at `first`."""
    limit, end = (place[cars[first]] // road[0] + 1) * road[0], first
    while end < len(cars) and place[cars[end]] < limit:
        end += 1
    return end
