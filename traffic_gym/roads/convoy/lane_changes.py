"""Lane changes by MOBIL, car by car from the front of the road to its back.

Few cars change in a step. So all are first screened on the road as it is, and only those that want
to change, or whose neighbours then change, are taken in turn.
"""

import math

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiling.jit import f32, inlined, u64
from traffic_gym.engine.compiling.vectors import slide
from traffic_gym.roads.convoy.beside import POLITENESS, THRESHOLD, ahead_beside, last_ahead, screen
from traffic_gym.roads.convoy.following import idm
from traffic_gym.roads.convoy.state import (
    AGENT,
    FREE_AT,
    GAP,
    LENGTH,
    NO_AGENT,
    SPEED,
    TO_THE_RIGHT,
    Convoys,
    Scratch,
    Setup,
)
from traffic_gym.roads.parts.idm import mobil_gain

SAFE_GAP, SAFE_BRAKING = 2.0, -2.0
STEERING = 1 / 3  # An action's second number steers once it is past this.
UNSAFE = -math.inf


@inlined
def gain_behind(
    min_gap: float, position: Array, vehicles: Array, own_place: int, ahead_place: int, end: int
) -> float:
    """MOBIL's gain from moving behind another vehicle, in a lane that stops at `end`; or UNSAFE."""
    speed, car, ahead, behind = (
        vehicles[SPEED],
        u64(own_place),
        u64(ahead_place),
        u64(ahead_place + 1),
    )
    gap = f32(position[ahead] - position[car] - vehicles[LENGTH, ahead])
    rear, followed = (
        f32(position[car] - position[behind] - vehicles[LENGTH, car]),
        ahead_place + 1 < end,
    )
    own = idm(min_gap, vehicles, car, speed[ahead], gap)
    theirs = idm(min_gap, vehicles, behind, speed[car], rear)
    before = idm(min_gap, vehicles, behind, speed[ahead], vehicles[GAP, behind])
    here = idm(min_gap, vehicles, car, speed[car - u64(1)], vehicles[GAP, car])
    gain = mobil_gain(own, here, theirs, before, f32(POLITENESS))
    safe_behind = ((rear > SAFE_GAP) & (theirs > SAFE_BRAKING)) | (not followed)
    safe = (gap > SAFE_GAP) & (own > SAFE_BRAKING) & safe_behind
    return (gain if followed else own - here) if safe else UNSAFE


@inlined
def change_lanes(setup: Setup, roads: Convoys, road: int, scratch: Scratch, actions: Array) -> int:
    """Returns their number. `follow` must have filled the scratch. `actions` is flat."""
    position, tags = roads.position[road], roads.tags[road]
    first, due, cursors = roads.first[road], scratch.due, scratch.cursors
    due[:] = False
    if setup.humans_steer:
        screen(setup, roads, road, scratch)
    for car in roads.driven[road, : roads.driven.shape[1] * setup.obeys]:
        steers = abs(actions[2 * tags[AGENT, car] + 1]) > STEERING
        due[car] = steers & (tags[FREE_AT, car] <= roads.step[road])
    changes = 0
    for lane in range(setup.lanes):
        cursors[lane] = first[lane] + 1
    lane = _next_due(position, first, due, cursors)
    while lane >= 0:
        car = cursors[lane]
        cursors[lane] += 1
        target, ahead = _choice(setup, roads, road, actions, lane, car)
        if target != lane:
            tags[FREE_AT, car] = roads.step[road] + setup.waiting_steps
            _move_over(roads, road, scratch, lane, car, target, ahead)
            changes += 1
        lane = _next_due(position, first, due, cursors)
    return changes


@inlined
def _next_due(position: Array, first: Array, due: Array, cursors: Array) -> int:
    """The lane whose cursor is at the foremost car that is due, or -1. The right one wins a tie."""
    chosen = -1
    for lane in range(len(cursors)):
        car, end = cursors[lane], first[lane + 1]
        while car < end and not due[u64(car)]:
            car += 1
        cursors[lane] = car
        if car < end and (chosen < 0 or position[car] > position[cursors[chosen]]):
            chosen = lane
    return chosen


@inlined
def _choice(
    setup: Setup, roads: Convoys, road: int, actions: Array, lane: int, car: int
) -> tuple[int, int]:
    """The lane that a car takes, and the place of the vehicle ahead there."""
    position, tags, first = roads.position[road], roads.tags[road], roads.first[road]
    agent, chosen, behind = tags[AGENT, car] if setup.obeys else NO_AGENT, lane, car - 1
    best = THRESHOLD if agent == NO_AGENT else UNSAFE
    if tags[FREE_AT, car] > roads.step[road]:
        return chosen, behind
    for side in (-1, 1):
        other = lane + side
        may = setup.humans_steer if agent == NO_AGENT else side * actions[2 * agent + 1] > STEERING
        if may and 0 <= other < setup.lanes:
            end = first[other + 1]
            ranks = tags[TO_THE_RIGHT + (side > 0)]
            ahead = ahead_beside(position, ranks, car, first[other], end)
            if ahead >= first[other]:
                gain = gain_behind(
                    f32(setup.min_gap), position, roads.vehicles[road], car, ahead, end
                )
                if gain > best:
                    best, chosen, behind = gain, other, ahead
    return chosen, behind


@inlined
def _move_over(
    roads: Convoys, road: int, scratch: Scratch, lane: int, car: int, target: int, ahead: int
) -> None:
    """Put a car behind `ahead`, and make those due that have it as a neighbour or had it."""
    position, vehicles, first = roads.position[road], roads.vehicles[road], roads.first[road]
    front = position[car]
    old_follower = position[car + 1] if car + 1 < first[lane + 1] else -math.inf
    new_follower = position[ahead + 1] if ahead + 1 < first[target + 1] else -math.inf
    place = ahead if target > lane else ahead + 1
    first[max(lane, target)] += lane - target
    _shift(position, car, place)
    _shift(scratch.due, car, place)
    for row in range(len(vehicles)):
        _shift(vehicles[row], car, place)
    for row in range(roads.tags.shape[1]):
        _shift(roads.tags[road, row], car, place)
    _renumber(roads.tails[road], car, place)
    _renumber(roads.driven[road], car, place)
    _sort_nearly_sorted(roads.driven[road])
    for near in (car, car + 1, place, place + 1):
        if near < first[-1]:
            vehicles[GAP, near] = position[near - 1] - position[near] - vehicles[LENGTH, near - 1]
    for other in range(len(scratch.cursors)):
        end = first[other + 1]
        near = max(last_ahead(position, first[other], end, front), first[other]) + 1
        near += near < end and position[near] == front and other <= lane
        scratch.cursors[other] = near
        while near < end and position[near] >= min(old_follower, new_follower):
            scratch.due[near] = True
            near += 1


@inlined
def _shift(values: Array, source: int, target: int) -> None:
    """Move one value, and close up those between."""
    moved = values[source]
    up = source > target
    slide(values, target if up else source + 1, target + 1 if up else source, abs(target - source))
    values[target] = moved


@inlined
def _renumber(places: Array, source: int, target: int) -> None:
    """Keep these places with their vehicles through a `_shift`."""
    for index in range(len(places)):
        old = places[index]
        later, earlier = (target <= old) & (old < source), (source < old) & (old <= target)
        places[index] = target if old == source else old + later - earlier


@inlined
def _sort_nearly_sorted(places: Array) -> None:
    for index in range(1, len(places)):
        place, at = places[index], index
        while at and places[u64(at - 1)] > place:
            places[u64(at)], at = places[u64(at - 1)], at - 1
        places[u64(at)] = place
