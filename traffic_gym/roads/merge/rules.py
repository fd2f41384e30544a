"""How Merge's cars move, leave, queue and enter.

A place is an index into a road's arrays, where the cars lie front to back between two sentinels.
A slot is a row of the actions and observations, which a controlled car holds until it leaves.
"""

from typing import NamedTuple

from traffic_gym.engine.compiler.simd import (
    VECTOR,
    bits,
    cast,
    counting,
    f64,
    filled,
    load,
    ones,
    prefetch,
    shifted,
    slide,
    store,
    summed,
    where,
)
from traffic_gym.kit import Array, f32, i32, inlined, salt, uniform
from traffic_gym.roads.parts.travel_times import (
    CELLS_MOVED,
    FIRST_OWN_TALLY,
    JUST_LEFT,
    MOVERS,
    NO_SLOT,
    STOOD,
    take_slot,
    time_trip,
)

FAR = 2**29  # The sentinels stand at +-FAR, which makes the first and the last gap unlimited.
FRONT = 1  # The first car's place, after the front sentinel.
# This road's own columns of `tally`. TIME_SPENT is the episode's car-steps on the road and in the
# queues, DEPARTED counts the cars that have left, and AGENTS the controlled cars on the road.
TALLIES = FIRST_OWN_TALLY + 6
ENTRANCE_QUEUE, RAMP_QUEUE, NEXT_ID, TIME_SPENT, DEPARTED, AGENTS = range(FIRST_OWN_TALLY, TALLIES)
_ENTRANCE_DRAW, _RAMP_DRAW, _SLOT_DRAW = -1, -2, -3  # Indices of random draws. Cars use ids >= 0.


class MergeRules(NamedTuple):
    length: int
    v_max: int
    p: float
    p0: float
    p_entrance: float
    p_ramp: float
    p_controlled: float
    ramp_first: int
    ramp_last: int
    ramp_clearance: int
    ramp_speed: int


class Merges(NamedTuple):
    """The state of a batch of roads, as arrays of shape (road,), (road, place) or (road, slot)."""

    key: Array  # The random seed of each road.
    step: Array
    on_road: Array
    position: Array
    speed: Array
    id: Array
    slot: Array
    entered_at: Array
    trip_share: Array  # 1 / (the length of the car's whole trip, in cells).
    slot_taken: Array
    tally: Array  # (road, column): counters for the queues and the metrics.
    served: Array  # The reward: the fractions of their trips that cars drove in the last step.


class MergeScratch(NamedTuple):
    desired: Array  # (place,): each car's desired speed.


@inlined
def _move_cars(rules: MergeRules, roads: Merges, road: int, desired: Array, noise: int) -> None:
    """Move the cars by NaSch with VDR (Malerczyk et al., eqs. 1-5), a vector of cars at a time."""
    position, speed, end = roads.position[road], roads.speed[road], FRONT + roads.on_road[road]
    cell, moved, served, stood = filled(i32(FAR)), filled(i32(0)), filled(0.0), 0
    for at in range(FRONT, end, VECTOR):
        before, cell = cell, load(position, at)
        old, present = load(speed, at), counting() < end - at
        allowed = min(min(old + 1, load(desired, at)), shifted(before, cell) - cell - 1)
        chance = where(old == 0, f32(rules.p0), f32(rules.p))
        slows = uniform(noise, load(roads.id[road], at)) < chance
        move = where(present, max(allowed - cast(slows, i32), 0), 0)
        store(speed, at, move)
        store(position, at, cell + move)
        on_the_road = where(present, min(move, rules.length - cell), 0)
        served += cast(on_the_road, f64) * cast(load(roads.trip_share[road], at), f64)
        moved, stood = moved + move, stood + ones(bits(present & (move == 0)))
        _prefetch_next_road(roads, road, at)
    tally, roads.served[road] = roads.tally[road], summed(served)
    tally[MOVERS], tally[CELLS_MOVED], tally[STOOD] = roads.on_road[road], summed(moved), stood


@inlined
def _prefetch_next_road(roads: Merges, road: int, place: int) -> None:
    """Prefetch the next road's cars, since a large batch does not fit the cache."""
    place += roads.position.shape[1]
    prefetch(roads.position[road], place)
    prefetch(roads.speed[road], place)
    prefetch(roads.id[road], place)
    prefetch(roads.slot[road], place)
    prefetch(roads.entered_at[road], place)
    prefetch(roads.trip_share[road], place)


@inlined
def _shift_cars(roads: Merges, road: int, first: int, by: int) -> None:
    """Shift the car at `first` and all behind it: `by` is -1 to drop a car, or 1 to make room."""
    target, count = first + by, FRONT + roads.on_road[road] - first
    slide(roads.position[road], first, target, count + 1)  # With the rear sentinel.
    if count:
        slide(roads.speed[road], first, target, count)
        slide(roads.id[road], first, target, count)
        slide(roads.slot[road], first, target, count)
        slide(roads.entered_at[road], first, target, count)
        slide(roads.trip_share[road], first, target, count)
    roads.on_road[road] += by


@inlined
def _leave(length: int, roads: Merges, road: int) -> None:
    tally = roads.tally[road]
    tally[JUST_LEFT] = 0
    while roads.position[road, FRONT] >= length:
        slot, entered_at = roads.slot[road, FRONT], roads.entered_at[road, FRONT]
        if slot != NO_SLOT:
            roads.slot_taken[road, slot] = False
            tally[AGENTS] -= 1
        time_trip(tally, entered_at, roads.step[road])
        tally[JUST_LEFT] += 1
        tally[DEPARTED] += 1
        _shift_cars(roads, road, FRONT + 1, -1)


@inlined
def _insert(
    length: int, roads: Merges, road: int, place: int, cell: int, speed: int, slot: int
) -> None:
    _shift_cars(roads, road, place, 1)
    roads.position[road, place], roads.speed[road, place] = cell, speed
    roads.id[road, place], roads.slot[road, place] = roads.tally[road, NEXT_ID], slot
    roads.entered_at[road, place] = roads.step[road]
    roads.trip_share[road, place] = 1 / (length - cell)
    roads.tally[road, NEXT_ID] += 1


@inlined
def _merge(rules: MergeRules, roads: Merges, road: int) -> None:
    """Merge the ramp's first car where it has most room. A tie goes to the downstream cell."""
    position, best, best_place, best_cell = roads.position[road], rules.ramp_clearance - 1, 0, 0
    for place in range(FRONT, FRONT + roads.on_road[road] + 1):
        ahead, behind = position[place - 1], position[place]
        if ahead <= rules.ramp_first:
            break
        if behind >= rules.ramp_last:
            continue
        # Aim for the gap's middle. On an empty road this gives the ramp's first cell.
        cell = min(max((ahead + behind) // 2, rules.ramp_first), rules.ramp_last)
        clearance = min(ahead - cell, cell - behind) - 1
        if clearance > best:
            best, best_place, best_cell = clearance, place, cell
    if best_place:
        _insert(rules.length, roads, road, best_place, best_cell, rules.ramp_speed, NO_SLOT)
        roads.tally[road, RAMP_QUEUE] -= 1


@inlined
def _enter(rules: MergeRules, roads: Merges, road: int, noise: int) -> None:
    last, taken = FRONT + roads.on_road[road] - 1, roads.slot_taken[road]
    gap = roads.position[road, last] - 1
    if gap < roads.speed[road, last]:
        return
    slot = NO_SLOT
    if uniform(noise, _SLOT_DRAW) < f32(rules.p_controlled):
        slot = take_slot(taken, roads.tally[road])
        roads.tally[road, AGENTS] += slot != NO_SLOT
    _insert(rules.length, roads, road, last + 1, 0, min(rules.v_max, gap), slot)
    roads.tally[road, ENTRANCE_QUEUE] -= 1


@inlined
def advance(rules: MergeRules, roads: Merges, road: int, desired: Array) -> None:
    """Step one road: move the cars at up to their `desired` speeds; let cars leave and join."""
    noise, tally = salt(roads.key[road], roads.step[road]), roads.tally[road]
    tally[TIME_SPENT] += roads.on_road[road] + tally[ENTRANCE_QUEUE] + tally[RAMP_QUEUE]
    _move_cars(rules, roads, road, desired, noise)
    _leave(rules.length, roads, road)
    tally[ENTRANCE_QUEUE] += uniform(noise, _ENTRANCE_DRAW) < f32(rules.p_entrance)
    tally[RAMP_QUEUE] += uniform(noise, _RAMP_DRAW) < f32(rules.p_ramp)
    if tally[RAMP_QUEUE]:
        _merge(rules, roads, road)
    if tally[ENTRANCE_QUEUE]:
        _enter(rules, roads, road, noise)
    roads.step[road] += 1
