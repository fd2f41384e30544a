"""Following jams from step to step, on roads of one or two periodic lanes.

A jam starts when four or more stopped cars stand in touching cells of a lane. A run of touching
stopped cars of any size continues the oldest jam, not yet continued in this step, that one of
its cars was in a step ago. Runs are taken lane by lane, by rising cell, and may wrap.
"""

from typing import NamedTuple

import numpy as np

from traffic_gym.errors import InputError
from traffic_gym.roads.jit import Array, allocating_kernel
from traffic_gym.tasks.snapshot import Cars, Trace

SMALLEST_JAM = 4
_NO_JAM = -1
_ENV, _ORIGIN, _LAST_SEEN, _WIDTH = range(4)


class Jams(NamedTuple):
    """One entry a jam, oldest first."""

    env: Array
    origin: Array  # The step after which it first stood.
    duration: Array  # Steps alive.
    width: Array  # The most cars that it held at once.


class JamTracker:
    def __init__(self, length: int, envs: int, cars: int) -> None:
        self._length = length
        self._jam_of_car = np.full((envs, cars), _NO_JAM)
        self._table = np.zeros((0, 4), np.int64)
        self._count = self._step = 0

    def update(self, cars: Cars) -> None:
        """Take in the cars of every env after one more step."""
        self._step += 1
        needed = self._count + self._jam_of_car.size // SMALLEST_JAM
        if needed > len(self._table):
            self._table = np.resize(self._table, (2 * needed, 4))
        places = cars.lane.astype(np.int64) * self._length + cars.position
        self._count = _follow(
            np.ascontiguousarray(np.where(cars.speed == 0, places, -1)),
            self._length,
            self._step,
            self._jam_of_car,
            self._table,
            self._count,
        )

    def jams(self) -> Jams:
        env, origin, last_seen, width = self._table[: self._count].T
        return Jams(env, origin, last_seen - origin + 1, width)


def find_jams(trace: Trace) -> Jams:
    """Every jam of a recorded episode on the ring or the motorway."""
    if not trace.scenery.periodic or trace.scenery.length is None:
        raise InputError("Jams are tracked only on the ring and the motorway.")
    tracker = JamTracker(trace.scenery.length, 1, trace.id.shape[1])
    for step in range(1, len(trace.id)):
        tracker.update(trace.rows(slice(step, step + 1)))
    return tracker.jams()


@allocating_kernel
def _runs(places: Array, length: int) -> list[list[int]]:
    """The runs of touching cars, given each stopped car's lane * length + cell, else -1."""
    stopped = sorted([(places[car], car) for car in range(len(places)) if places[car] >= 0])
    runs = [[0] for _ in range(0)]
    lane_start, previous = -1, -2
    for place, car in stopped:
        if place % length == 0:
            lane_start = len(runs)
        if place != previous + 1 or place % length == 0:
            runs.append([car])
        else:
            runs[-1].append(car)
        wraps = place % length == length - 1 and 0 <= lane_start < len(runs) - 1
        if wraps and places[runs[lane_start][0]] == place - length + 1:
            runs[lane_start].extend(runs.pop())
        previous = place
    return runs


@allocating_kernel
def _follow(
    places: Array, length: int, step: int, jam_of_car: Array, table: Array, count: int
) -> int:
    for env in range(len(places)):
        for run in _runs(places[env], length):
            jam = _NO_JAM
            for car in run:
                earlier = jam_of_car[env, car]
                if earlier != _NO_JAM and table[earlier, _LAST_SEEN] < step:
                    jam = earlier if jam == _NO_JAM else min(jam, earlier)
            if jam == _NO_JAM and len(run) >= SMALLEST_JAM:
                jam, count = count, count + 1
                table[jam, _ENV], table[jam, _ORIGIN], table[jam, _WIDTH] = env, step, 0
            if jam != _NO_JAM:
                table[jam, _LAST_SEEN], table[jam, _WIDTH] = step, max(table[jam, _WIDTH], len(run))
            for car in run:
                jam_of_car[env, car] = jam
        for car in range(places.shape[1]):
            if places[env, car] < 0:
                jam_of_car[env, car] = _NO_JAM
    return count
