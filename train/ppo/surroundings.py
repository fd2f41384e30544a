"""The true traffic around every car, controlled or not, as `mappo`'s critic sees it.

A row is one car. A road's rows lie together, from its rearmost car to its foremost. Distances are
in cells of 7.5 m on every road, and speeds are shares of the road's top speed.
"""

from typing import NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.compiler.jit import f32, inlined, kernel, u64
from traffic_gym.engine.task.cars import ABSENT, Cars

_CELL_METRES = 7.5
_STRETCH_ENDS = (5.0, 10.0, 20.0, 40.0, 80.0)  # How far ahead each counted stretch of road ends.
_TOTALS = 3  # For each stretch: its cars, its stopped cars, and the sum of their speeds.
_STOPPED_BELOW = 0.05
# A row describes the car, its leader, the nearest controlled car ahead, and then the stretches.
_SPEED, _TOP_SPEED, _LANE, _CONTROLLED, _PLACE = range(5)
_LEADER, _CONTROLLED_AHEAD, _STRETCHES = 5, 9, 13
FEATURES = _STRETCHES + 2 * _TOTALS * len(_STRETCH_ENDS)  # On its own lane, and on the others.


class Surroundings(NamedTuple):
    """The cars of a batch at one step."""

    features: Array  # (row, feature)
    position: Array  # (row,)
    starts: Array  # (road + 1,): each road's first row, and then the number of rows.
    rows: Array  # (road, car): the row of each of `Batch.cars()`, or -1.
    agent_rows: Array  # (road, agent): the row of each action's car, or -1.
    ring: float  # The length of a periodic road, or 0.


def surroundings_of(batch: Batch, cars: Cars) -> Surroundings:
    task, present = batch.task, cars.id != ABSENT
    scenery, scale = task.scenery, task.scenery.cell_metres / _CELL_METRES
    position = np.ascontiguousarray(np.where(present, cars.position * scale, np.inf))
    tops = task._top_speeds(batch.roads.state)
    tops = np.zeros(position.shape) if tops is None else tops
    speed, tops = (np.ascontiguousarray(v / scenery.top_speed, f32) for v in (cars.speed, tops))
    lane, agent = (np.ascontiguousarray(a, np.int32) for a in (cars.lane, cars.agent))
    starts = np.concatenate([[0], present.sum(axis=1).cumsum()])
    found = Surroundings(
        np.empty((starts[-1], FEATURES), f32),
        np.empty(starts[-1]),
        starts,
        np.full(position.shape, ABSENT),
        np.full((batch.size, task.agents), ABSENT),
        scenery.ring_cells * scale,
    )
    order = position.argsort(axis=1, kind="stable")
    _sort_cars(found, order, position, speed, tops, lane, agent)
    found.features[:, _PLACE] = found.position / (scale * (scenery.length or np.inf))
    # Two laps of a ring, so that a stretch need not wrap. The last lane holds the sum of all.
    laps = 2 * int(np.diff(starts).max()) + 1
    totals = np.zeros((laps, max(scenery.lanes, int(lane.max(initial=0)) + 1) + 1, _TOTALS), f32)
    _look_ahead(found, np.empty(laps), totals, np.empty(totals.shape[1], np.int64))
    return found


@kernel
def _sort_cars(
    found: Surroundings,
    order: Array,
    position: Array,
    speed: Array,
    top_speed: Array,
    lane: Array,
    agent: Array,
) -> None:
    for road in range(len(order)):
        first = found.starts[road]
        for row in range(first, found.starts[road + 1]):
            car, own = u64(order[road, row - first]), found.features[row]
            found.rows[road, car], found.position[row] = row, position[road, car]
            own[_SPEED], own[_TOP_SPEED] = speed[road, car], top_speed[road, car]
            own[_LANE], own[_CONTROLLED] = lane[road, car], agent[road, car] != ABSENT
            if agent[road, car] != ABSENT:
                found.agent_rows[road, agent[road, car]] = row


@kernel
def _look_ahead(found: Surroundings, position: Array, totals: Array, nearest: Array) -> None:
    """Fill in the features that tell of other cars. The other arrays are scratch."""
    for road in range(len(found.starts) - 1):
        first, last = found.starts[road], found.starts[road + 1]
        features, cars = found.features[first:last], last - first
        reach = 2 * cars if found.ring else cars
        for place in range(reach):
            car = place - cars if place >= cars else place
            position[place] = found.position[first + car] + found.ring * (place >= cars)
            _add_car(features[car], totals[place], totals[place + 1])
        _find_leaders(features, position, reach, nearest)
        for stretch in range(len(_STRETCH_ENDS)):
            _count_stretch(features, position, totals, reach, stretch)


@inlined
def _add_car(own: Array, before: Array, after: Array) -> None:
    """Extend the running (lane, total) sums by one car."""
    for lane in range(len(after)):
        counts = f32((lane == own[_LANE]) | (lane == len(after) - 1))
        after[lane, 0] = before[lane, 0] + counts
        after[lane, 1] = before[lane, 1] + counts * f32(own[_SPEED] < _STOPPED_BELOW)
        after[lane, 2] = before[lane, 2] + counts * own[_SPEED]


@kernel
def _find_leaders(features: Array, position: Array, reach: int, nearest: Array) -> None:
    """Walk back along the road, and keep each lane's nearest car and the nearest controlled one."""
    cars = len(features)
    for lane in range(len(nearest)):
        nearest[lane] = ABSENT
    for place in range(reach - 1, -1, -1):
        own = features[place - cars if place >= cars else place]
        lane = int(own[_LANE])
        if place < cars:
            _describe(features, position, place, nearest[lane], _LEADER)
            _describe(features, position, place, nearest[-1], _CONTROLLED_AHEAD)
        nearest[lane] = place
        nearest[-1] = place if own[_CONTROLLED] else nearest[-1]


@inlined
def _describe(features: Array, position: Array, car: int, place: int, column: int) -> None:
    """Write the closeness and speeds of the car at `place`, and if it is controlled and in lane."""
    own, other = features[car], features[place - len(features) * (place >= len(features))]
    seen = f32((place != ABSENT) & (place < car + len(features)))
    own[column] = seen / (1 + abs(position[max(place, 0)] - position[car]) / _STRETCH_ENDS[0])
    own[column + 1], own[column + 2] = seen * other[_SPEED], seen * other[_TOP_SPEED]
    own[column + 3] = seen * other[_CONTROLLED] * f32(other[_LANE] == own[_LANE])


@kernel
def _count_stretch(
    features: Array, position: Array, totals: Array, reach: int, stretch: int
) -> None:
    """Write the totals of the cars up to a stretch's end, scaled by the root of its length."""
    distance, end = _STRETCH_ENDS[stretch], 0
    scale, column = f32(2 / np.sqrt(distance)), _STRETCHES + 2 * _TOTALS * stretch
    for car in range(len(features)):
        last = min(reach, car + len(features))
        while end < last and position[u64(end)] <= position[car] + distance:
            end += 1
        own, near, far = features[car], totals[car + 1], totals[u64(end)]
        lane, every = u64(own[_LANE]), u64(len(far) - 1)
        for total in range(_TOTALS):
            in_lane = far[lane, total] - near[lane, total]
            others = far[every, total] - near[every, total] - in_lane
            own[u64(column + total)] = in_lane * scale
            own[u64(column + _TOTALS + total)] = others * scale


def credit(found: Surroundings, advantages: Array, ahead: float, behind: float) -> Array:
    """Return each (road, agent)'s sum of the `advantages` of its car and the cars around it."""
    sums = np.zeros(found.agent_rows.shape, f32)
    _credit(found, advantages, float(ahead), float(behind), sums)
    return sums


@kernel
def _credit(
    found: Surroundings, advantages: Array, ahead: float, behind: float, sums: Array
) -> None:
    for road in range(len(sums)):
        first, last = found.starts[road], found.starts[road + 1]
        position, own, cars = found.position[first:last], advantages[first:last], last - first
        lap = found.ring or np.inf  # On an open road, no car lies beyond the last.
        for agent in range(sums.shape[1]):
            if found.agent_rows[road, agent] == ABSENT:
                continue
            car = found.agent_rows[road, agent] - first
            total, counted = own[car], 1
            for place in range(car + 1, car + cars):
                other = u64(place - cars if place >= cars else place)
                if position[other] + (lap if place >= cars else 0.0) > position[car] + ahead:
                    break
                total, counted = total + own[other], counted + 1
            for place in range(car - 1, car - 1 - (cars - counted), -1):
                other = u64(place + cars if place < 0 else place)
                if position[other] - (lap if place < 0 else 0.0) < position[car] - behind:
                    break
                total += own[other]
            sums[road, agent] = total
