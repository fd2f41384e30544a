"""How the cars of the merge move, leave, queue and enter."""

from typing import NamedTuple

from traffic_gym.kit import Array, f32, i32, inlined, kernel, salt, u64, uniform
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

FAR = 2**29  # Where the stand-ins lie that make the first and the last gap unlimited.
FRONT = 1  # The first car's place, after the stand-in.
# Its own columns of `tally`. TIME_SPENT is the episode's car-steps on the road and in the queues,
# DEPARTED its cars that have left, and HOLDERS the slots in use.
TALLIES = FIRST_OWN_TALLY + 6
ENTRANCE_QUEUE, RAMP_QUEUE, NEXT_ID, TIME_SPENT, DEPARTED, HOLDERS = range(FIRST_OWN_TALLY, TALLIES)
_AT_ENTRANCE, _AT_RAMP, _FOR_SLOT = -1, -2, -3  # Draws that belong to no car.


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
    """Arrays of shape (road,), (road, place) or (road, slot). Cars lie front to back."""

    key: Array
    step: Array
    on_road: Array
    position: Array
    speed: Array
    id: Array
    slot: Array
    entered_at: Array
    trip_share: Array  # One cell over the length of the car's whole trip.
    slot_taken: Array
    tally: Array
    served: Array  # The last step's sum of moves, each over its car's whole trip.


class MergeScratch(NamedTuple):
    desired: Array  # One number a place.


@inlined
def _drive(rules: MergeRules, roads: Merges, road: int, desired: Array, noise: int) -> None:
    position, speed, ids = roads.position[road], roads.speed[road], roads.id[road]
    end, length = u64(FRONT + roads.on_road[road]), i32(rules.length)
    for car in range(u64(FRONT), end):
        allowed = min(
            i32(speed[car] + 1), desired[car], i32(position[car - u64(1)] - position[car] - 1)
        )
        chance = f32(rules.p0) if speed[car] == 0 else f32(rules.p)
        speed[car] = max(i32(allowed - (uniform(noise, ids[car]) < chance)), i32(0))
    moved = stood = i32(0)
    for car in range(u64(FRONT), end):
        desired[car] = min(speed[car], i32(length - position[car]))  # A move counts up to the end.
        position[car] += speed[car]
        moved, stood = i32(moved + speed[car]), i32(stood + (speed[car] == 0))
    served, trip_share = 0.0, roads.trip_share[road]
    for car in range(u64(FRONT), end):
        served += desired[car] * trip_share[car]
    tally, roads.served[road] = roads.tally[road], served
    tally[MOVERS], tally[CELLS_MOVED], tally[STOOD] = roads.on_road[road], moved, stood


@kernel
def _shift(values: Array, first: int, end: int, by: int) -> None:
    """Move the places from `first` to `end` one forward (-1) or one backward (1)."""
    if by < 0:
        for place in range(u64(first), u64(end)):
            values[place - u64(1)] = values[place]
    else:
        for place in range(end - 1, first - 1, -1):
            values[u64(place + 1)] = values[u64(place)]


@kernel
def _shift_cars(roads: Merges, road: int, first: int, by: int) -> None:
    end = FRONT + roads.on_road[road]
    _shift(roads.position[road], first, end + 1, by)  # With the stand-in behind.
    _shift(roads.speed[road], first, end, by)
    _shift(roads.id[road], first, end, by)
    _shift(roads.slot[road], first, end, by)
    _shift(roads.entered_at[road], first, end, by)
    _shift(roads.trip_share[road], first, end, by)
    roads.on_road[road] += by


@inlined
def _leave(length: int, roads: Merges, road: int) -> None:
    tally = roads.tally[road]
    tally[JUST_LEFT] = 0
    while roads.position[road, FRONT] >= length:
        slot, entered_at = roads.slot[road, FRONT], roads.entered_at[road, FRONT]
        if slot != NO_SLOT:
            roads.slot_taken[road, slot] = False
            tally[HOLDERS] -= 1
        time_trip(tally, entered_at, roads.step[road])
        tally[JUST_LEFT] += 1
        tally[DEPARTED] += 1
        _shift_cars(roads, road, FRONT + 1, -1)


@kernel
def _insert(
    length: int, roads: Merges, road: int, place: int, cell: int, speed: int, slot: int
) -> None:
    _shift_cars(roads, road, place, 1)
    roads.position[road, place], roads.speed[road, place] = cell, speed
    roads.id[road, place], roads.slot[road, place] = roads.tally[road, NEXT_ID], slot
    roads.entered_at[road, place], roads.trip_share[road, place] = (
        roads.step[road],
        1 / (length - cell),
    )
    roads.tally[road, NEXT_ID] += 1


@inlined
def _merge(rules: MergeRules, roads: Merges, road: int) -> None:
    """Put the ramp's first car where it has most room: the furthest on, in a tie."""
    position, best, best_place, best_cell = roads.position[road], rules.ramp_clearance - 1, 0, 0
    for place in range(FRONT, FRONT + roads.on_road[road] + 1):
        ahead, behind = position[place - 1], position[place]
        if ahead <= rules.ramp_first:
            break
        # An empty road has no middle, and its first cell is taken.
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
    if uniform(noise, _FOR_SLOT) < f32(rules.p_controlled):
        slot = take_slot(taken, roads.tally[road])
        roads.tally[road, HOLDERS] += slot != NO_SLOT
    _insert(rules.length, roads, road, last + 1, 0, min(rules.v_max, gap), slot)
    roads.tally[road, ENTRANCE_QUEUE] -= 1


@kernel
def advance(rules: MergeRules, roads: Merges, road: int, desired: Array) -> None:
    """One step of one road, given each car's `desired` speed, which it overwrites."""
    noise, tally = salt(roads.key[road], roads.step[road]), roads.tally[road]
    tally[TIME_SPENT] += roads.on_road[road] + tally[ENTRANCE_QUEUE] + tally[RAMP_QUEUE]
    _drive(rules, roads, road, desired, noise)
    _leave(rules.length, roads, road)
    tally[ENTRANCE_QUEUE] += uniform(noise, _AT_ENTRANCE) < f32(rules.p_entrance)
    tally[RAMP_QUEUE] += uniform(noise, _AT_RAMP) < f32(rules.p_ramp)
    if tally[RAMP_QUEUE]:
        _merge(rules, roads, road)
    if tally[ENTRANCE_QUEUE]:
        _enter(rules, roads, road, noise)
    roads.step[road] += 1
