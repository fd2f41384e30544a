"""Tracks jams from step to step, on periodic and open roads.

A jam starts when four or more stopped cars touch in a lane (Malerczyk et al., section 3). The
road's `Scenery` says what counts as stopped and as touching. A *run* is a row of touching stopped
cars, of any size. It continues the oldest jam that held one of its cars a step ago, unless another
run has already done so. Runs are taken lane by lane, by rising cell, and may wrap around a ring.
"""

from typing import NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.compiler.jit import inlined, kernel, u64
from traffic_gym.engine.task.cars import ABSENT, Cars, Scenery, gather_columns, match_columns
from traffic_gym.engine.trace import Trace

SMALLEST_JAM = 4
_NO_JAM = -1
_Road = tuple[float, float, Array]  # A lane's length, the gap below which cars touch, car lengths.
_ENV, _ORIGIN, _LAST_SEEN, _WIDTH = range(4)  # The columns of the table of jams.


class Jams(NamedTuple):
    """Jams as arrays with one entry for each jam, oldest first."""

    env: Array
    origin: Array  # The step that formed the jam.
    duration: Array  # Steps alive.
    width: Array  # The most cars that it held at once.


class JamTracker:
    def __init__(self, scenery: Scenery) -> None:
        self._scenery = scenery
        self._road = float(scenery.jam_cells), float(scenery.stopped_below), float(scenery.jam_gap)
        self._table = np.zeros((0, 4), np.int64)
        self._count = self._step = 0
        self._ids: Array | None = None

    def update(self, cars: Cars) -> None:
        """Start, continue and end jams, given the cars of every env after one more step."""
        self._step += 1
        needed = self._count + cars.id.size // SMALLEST_JAM
        if needed > len(self._table):
            self._table = np.resize(self._table, (2 * needed, 4))
        if self._ids is None:
            self._jam_of_car = np.full(cars.id.shape, _NO_JAM)
            self._may_jam = np.zeros(len(cars.id), bool)  # False where no car is in a jam.
        elif cars.id is not self._ids:
            columns = match_columns(self._ids, cars.id)
            self._jam_of_car = gather_columns(self._jam_of_car, columns, _NO_JAM)
        if cars.id is not self._ids:
            envs, width = cars.id.shape
            self._ids, self._lengths = cars.id, np.array(cars.lengths(self._scenery), float)
            self._scratch = np.empty(width), np.empty((2, width), np.int64), np.empty(envs, bool)
        arrays = cars.id, cars.position, cars.speed, cars.lane, self._lengths, self._jam_of_car
        self._count = _track(
            *arrays,
            self._may_jam,
            *self._scratch,
            self._table,
            *self._road,
            self._step,
            self._count,
        )

    def jams(self) -> Jams:
        env, origin, last_seen, width = self._table[: self._count].T
        return Jams(env, origin, last_seen - origin + 1, width)


def find_jams(trace: Trace) -> Jams:
    """Return every jam of a recorded episode.

    Example:
        find_jams(traffic_gym.record("PaceCar", "expert")).duration
    """
    if not trace.scenery.jam_cells:
        raise InputError("Jams are not tracked on this road: its cars do not come to a stand.")
    tracker = JamTracker(trace.scenery)
    for step in range(1, len(trace.id)):
        tracker.update(trace.rows(slice(step, step + 1)))
    return tracker.jams()


@inlined
def _touch(place: Array, cars: Array, index: int, road: _Road) -> bool:
    """Return whether `cars[index]` touches the car behind it. The list of `cars` is circular."""
    length, gap, car_lengths = road
    index += len(cars) * (index < 0)
    car = cars[index]
    behind = place[cars[index - 1]] - place[car]
    return length - (behind + length * (behind < 0)) < car_lengths[car] + gap


@inlined
def _oldest_jam(jam_of: Array, cars: Array, first: int, size: int, table: Array, step: int) -> int:
    """Return the oldest jam that held one of a run's cars and is not yet continued in this step."""
    oldest = _NO_JAM
    for index in range(first, first + size):
        jam = jam_of[cars[index]]
        if jam != _NO_JAM and table[jam, _LAST_SEEN] < step:
            oldest = jam if oldest == _NO_JAM else min(oldest, jam)
    return oldest


@kernel
def _track_lane(
    place: Array,
    cars: Array,
    jam_of: Array,
    table: Array,
    road: _Road,
    env: int,
    step: int,
    count: int,
) -> int:
    """Continue or start a jam for each run of a lane's stopped `cars`, and return the new count."""
    first = 0  # A run that wraps comes first, and begins at the end of the list.
    while -first < len(cars) and _touch(place, cars, first, road):
        first -= 1
    last = first + len(cars)
    while first < last:
        size = 1
        while first + size < last and _touch(place, cars, first + size, road):
            size += 1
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


@inlined
def _sort_by(place: Array, found: Array, cars: Array) -> None:
    """Sort `found` by place into `cars`. On one lane, a rotation is enough, so that comes first."""
    lowest, count, stride = 0, len(cars), 1
    for index in range(count):
        lowest = index if place[found[index]] < place[found[lowest]] else lowest
    for index in range(count):
        cars[index - lowest] = found[index]
    while stride < count // 9:
        stride = 3 * stride + 1
    while stride:  # Shell's sort, since a kernel cannot allocate.
        for index in range(stride, count):
            car, hole = cars[index], index
            while hole >= stride and place[cars[hole - stride]] > place[car]:
                cars[hole], hole = cars[hole - stride], hole - stride
            cars[hole] = car
        stride //= 3


@inlined
def _is_slow(speed: float, stopped_below: float) -> bool:
    return speed < stopped_below if stopped_below else speed == 0


@inlined
def _screen_envs(speed: Array, stopped_below: float, may_stop: Array) -> None:
    """Set `may_stop` to whether each env has a slow car, or to True if this cannot vectorise."""
    envs_contiguous = speed.strides[0] == speed.itemsize
    may_stop[:] = not envs_contiguous
    for car in range(speed.shape[1] if envs_contiguous else 0):
        for env in range(len(speed)):
            may_stop[env] |= _is_slow(speed[env, car], stopped_below)


@kernel
def _track(
    ids: Array,
    position: Array,
    speed: Array,
    lane: Array,
    car_lengths: Array,
    jam_of_car: Array,
    may_jam: Array,
    place: Array,
    lists: Array,
    may_stop: Array,
    table: Array,
    length: float,
    stopped_below: float,
    gap: float,
    step: int,
    count: int,
) -> int:
    """Update every env's jams, and return their count. A car's `place` is lane * length + cell."""
    _screen_envs(speed, stopped_below, may_stop)
    for env in range(len(ids)):
        if not (may_stop[env] or may_jam[env]):
            continue
        jam_of, stopped, continues = jam_of_car[env], 0, False
        for car in range(ids.shape[1]):
            lists[0, u64(stopped)] = car
            if _is_slow(speed[env, car], stopped_below) and ids[env, car] != ABSENT:
                stopped, continues = stopped + 1, continues | (jam_of[car] != _NO_JAM)
            else:
                jam_of[car] = _NO_JAM
        may_jam[env] = continues or stopped >= SMALLEST_JAM
        if not may_jam[env]:
            continue
        found, cars, first = lists[0, :stopped], lists[1, :stopped], 0
        for car in found:
            place[car] = lane[env, car] * length + position[env, car]
        _sort_by(place, found, cars)
        while first < stopped:
            end = first + 1
            while end < stopped and lane[env, cars[end]] == lane[env, cars[first]]:
                end += 1
            road = length, gap, car_lengths[env]
            count = _track_lane(place, cars[first:end], jam_of, table, road, env, step, count)
            first = end
    return count
