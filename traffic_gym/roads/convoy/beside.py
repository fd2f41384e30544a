"""Finding a car's neighbours in another lane, and the few cars that may want to move there."""

import math

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiling.jit import f32, i64, inlined, u64
from traffic_gym.roads.convoy.following import LEAST_GAP
from traffic_gym.roads.convoy.state import (
    ACCEL,
    BRAKING,
    GAP,
    LENGTH,
    SPEED,
    TAU,
    TO_THE_RIGHT,
    Convoys,
    Scratch,
    Setup,
    looped,
)
from traffic_gym.roads.parts.idm import idm_share

POLITENESS, THRESHOLD = 0.2, 0.2
_ROUNDING = 0.01  # m/s^2 of leeway for the screen, which must miss no car.
_ENDLESS = 1e9
# Rows of the scratch's `beside`: of the vehicle ahead in the other lane, and of the one behind.
_GAP, _AHEAD_SPEED, _ITS_GAP, _ITS_SPEED, _ITS_NEED, _ITS_CROWDING = BESIDE_ROWS = range(6)


@inlined
def last_ahead(position: Array, first: int, end: int, front: float) -> int:
    """The last place from `first` up to `end` that is ahead of `front`, or `first` - 1."""
    count = end - first
    while count > 1:
        half = count >> 1
        first += half if position[u64(first + half)] > front else 0
        count -= half
    return first if position[u64(first)] > front else first - 1


@inlined
def ahead_beside(position: Array, ranks: Array, car: int, first: int, end: int) -> int:
    """`last_ahead` of a car, from the rank in that lane that `ranks` has kept for it."""
    front, ahead = position[u64(car)], min(first + ranks[u64(car)], end - 1)
    while ahead + 1 < end and position[u64(ahead + 1)] > front:
        ahead += 1
    while ahead >= first and position[u64(ahead)] <= front:
        ahead -= 1
    ranks[u64(car)] = max(ahead - first, 0)
    return ahead


@inlined
def screen(setup: Setup, roads: Convoys, road: int, scratch: Scratch) -> None:
    """Mark as due every car that gains by a change, and few others.

    Looking up the neighbours is one pass, and judging another, which can then run in vectors.
    """
    position, vehicles, first = roads.position[road], roads.vehicles[road], roads.first[road]
    min_gap, closing = f32(setup.min_gap), f32(0.5 / math.sqrt(setup.decel))
    for car in range(looped(scratch.needs)):
        speed = vehicles[SPEED, car]
        kept = min_gap + speed * vehicles[TAU, car]
        scratch.needs[car] = math.sqrt(vehicles[ACCEL, car]) * kept + closing * speed * speed
    for side in range(2):
        scratch.beside[_GAP] = -1.0
        for lane in range(1 - side, setup.lanes - side):
            other, ranks = lane + 2 * side - 1, roads.tags[road, TO_THE_RIGHT + side]
            places = first[lane] + 1, first[lane + 1], first[other], first[other + 1]
            _look_up(position, vehicles, ranks, places, scratch)
        _judge(min_gap, closing, vehicles, scratch)


@inlined
def _look_up(
    position: Array, vehicles: Array, ranks: Array, places: tuple[int, ...], scratch: Scratch
) -> None:
    """`places` bound the cars of one lane, and the vehicles of the other."""
    first, end, beside = places[2], places[3], scratch.beside
    for car in range(u64(places[0]), u64(places[1])):
        # A rank mostly stays or moves by one, which takes no branch to mispredict.
        front, ahead = position[car], min(first + ranks[car], end - 1)
        ahead += i64(position[u64(ahead + 1)] > front) - i64(position[u64(ahead)] <= front)
        inside = u64(ahead - first) < u64(end - 1 - first)
        if inside and position[u64(ahead)] > front >= position[u64(ahead + 1)]:
            ranks[car] = ahead - first
            _note(position, vehicles, scratch, car, u64(ahead))
            continue
        ahead = ahead_beside(position, ranks, car, first, end)
        if ahead >= first:
            _note(position, vehicles, scratch, car, u64(ahead))
        if ahead + 1 == end:
            beside[_ITS_GAP, car] = _ENDLESS
            beside[_ITS_NEED, car] = beside[_ITS_CROWDING, car] = 0


@inlined
def _note(position: Array, vehicles: Array, scratch: Scratch, car: int, ahead: int) -> None:
    beside, behind = scratch.beside, ahead + u64(1)
    gap = f32(position[ahead] - position[car]) - vehicles[LENGTH, ahead]
    speed, its = vehicles[SPEED, ahead], (vehicles[GAP, behind], vehicles[SPEED, behind])
    need, crowding = scratch.needs[behind], scratch.crowding[behind]
    beside[_GAP, car], beside[_AHEAD_SPEED, car] = gap, speed
    beside[_ITS_GAP, car], beside[_ITS_SPEED, car] = its
    beside[_ITS_NEED, car], beside[_ITS_CROWDING, car] = need, crowding


@inlined
def _judge(min_gap: float, closing: float, vehicles: Array, scratch: Scratch) -> None:
    """MOBIL's gain, or a little more: the new follower's need may fall below its least gap."""
    beside, due, crowding = scratch.beside, scratch.due, scratch.crowding
    for car in range(looped(due)):
        speed, gap = vehicles[SPEED, car], beside[_GAP, car]
        rear = beside[_ITS_GAP, car] - gap - vehicles[LENGTH, car]
        seen = speed, beside[_AHEAD_SPEED, car], max(gap, f32(LEAST_GAP)), f32(0)
        share = idm_share(*seen, min_gap, vehicles[TAU, car], vehicles[BRAKING, car])
        need = max(beside[_ITS_NEED, car] - closing * beside[_ITS_SPEED, car] * speed, f32(0))
        theirs = need / max(rear, f32(LEAST_GAP))
        relief = f32(POLITENESS) * (beside[_ITS_CROWDING, car] - theirs * theirs)
        gain = crowding[car] - vehicles[ACCEL, car] * (f32(1) - share) + relief
        due[car] |= (gap > 0) & (rear > 0) & (gain > f32(THRESHOLD - _ROUNDING))
