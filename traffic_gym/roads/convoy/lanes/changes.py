"""Lane changes by MOBIL, car by car from the front of the road to its back.

Few cars change in a step. So `screen` first marks as *due* those that may want to, and only they,
and cars whose neighbours then change, take a turn. Changes are recorded in `Scratch.links`, and
`_reorder` applies them all at once, so a step's time is linear in the number of cars. A *place* is
a vehicle's index in the road's arrays, which run lane by lane, each from front to back.
"""

import math

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import VECTOR, f32, inlined, kernel, u64
from traffic_gym.engine.compiler.simd import bits, load, store, trailing_zeros
from traffic_gym.roads.convoy.lanes.neighbours import SAFE_BRAKING, SAFE_GAP, last_ahead, screen
from traffic_gym.roads.convoy.rules import idm, measure_gaps
from traffic_gym.roads.convoy.state import (
    AGENT,
    DUE,
    FOLLOWED_BY,
    FREE_AT,
    LEFT_BEHIND,
    LENGTH,
    NO_AGENT,
    SPEED,
    TOUCHED,
    Convoys,
    Scratch,
    Setup,
    find_places,
)
from traffic_gym.roads.parts.idm import mobil_gain

STEERING = 1 / 3  # An action's second number asks for a lane change beyond +- this.
# Rows of `Scratch.cursors`. For each lane: the next car that is due, the next that has not had its
# turn, the last that has entered the lane, and the net number of cars that have entered.
NEXT_DUE, NEXT_NEAR, LAST_IN, GROWTH = CURSOR_ROWS = range(4)
_SOURCE, _COUNT = range(2)  # Rows of `Scratch.runs`: each run's first old place, and its length.


@kernel
def change_lanes(setup: Setup, roads: Convoys, road: int, scratch: Scratch, actions: Array) -> int:
    """Make a step's lane changes, and return how many. Call `follow` first. `actions` is flat."""
    position, tags, first = roads.position[road], roads.tags[road], roads.first[road]
    links, cursors = scratch.links, scratch.cursors
    screen(setup, position, roads.vehicles[road], first, scratch)
    for index in range(roads.driven.shape[1] * setup.obeys):
        car = u64(roads.driven[road, index])
        steering = actions[u64(2 * tags[AGENT, car] + 1)]
        steers = (abs(steering) > STEERING) & (tags[FREE_AT, car] <= roads.step[road])
        links[DUE, car] = steers * scratch.safe[u64(steering > 0), car]
    for lane in range(setup.lanes):
        cursors[NEXT_NEAR, lane], cursors[LAST_IN, lane] = first[lane] + 1, first[lane]
        cursors[NEXT_DUE, lane] = _next_marked(links[DUE], first[lane] + 1, first[lane + 1])
    changes, changed_to = 0, math.inf  # Cars back to this position have new neighbours.
    lane, car = _next_turn(position, first, cursors, changed_to)
    while lane >= 0:
        cursors[NEXT_NEAR, lane] = car + 1
        if car == cursors[NEXT_DUE, lane]:
            links[DUE, car] = 0
            cursors[NEXT_DUE, lane] = _next_marked(links[DUE], car + 1, first[lane + 1])
        if tags[FREE_AT, car] <= roads.step[road]:
            target, ahead, behind = _choose_lane(setup, roads, road, scratch, actions, lane, car)
            if target != lane:
                tags[FREE_AT, car], changes = roads.step[road] + setup.waiting_steps, changes + 1
                _record_change(position, first, scratch, lane, car, target, ahead)
                old = position[car + 1] if car + 1 < first[lane + 1] else -math.inf
                new = position[behind] if behind < first[target + 1] else -math.inf
                changed_to = min(changed_to, old, new)
        lane, car = _next_turn(position, first, cursors, changed_to)
    if changes:
        _reorder(setup, roads, road, scratch)
    return changes


@inlined
def _next_turn(position: Array, first: Array, cursors: Array, changed_to: float) -> tuple[int, int]:
    """Return the lane (or -1) and place of the foremost car due a turn. Right lanes win ties."""
    chosen, foremost, front = -1, 0, -math.inf
    for lane in range(len(first) - 1):
        near = cursors[NEXT_NEAR, lane]
        car = near if position[u64(near)] >= changed_to else cursors[NEXT_DUE, lane]
        if car < first[lane + 1] and position[u64(car)] > front:
            chosen, foremost, front = lane, car, position[u64(car)]
    return chosen, foremost


@inlined
def _first_behind(position: Array, first: Array, cursors: Array, lane: int, front: float) -> int:
    """Return the lane's first place that is not ahead of `front`, the current car's position."""
    start = cursors[NEXT_NEAR, lane] - 1  # The cars before this place have had their turns.
    return last_ahead(position, start, first[lane + 1], front) + 1


@inlined
def _rearmost(position: Array, scratch: Scratch, lane: int, place: int) -> int:
    """Return the lane's rearmost vehicle at or ahead of `place`, given the changes so far."""
    left, entered = scratch.links[LEFT_BEHIND, u64(place)], scratch.cursors[LAST_IN, lane]
    stayed = left - 1 if left else place
    return entered if position[u64(entered)] < position[u64(stayed)] else stayed


@inlined
def _choose_lane(
    setup: Setup, roads: Convoys, road: int, scratch: Scratch, actions: Array, lane: int, car: int
) -> tuple[int, int, int]:
    """Return a car's lane by MOBIL or by its action, and the places ahead and behind there."""
    position, vehicles, first = roads.position[road], roads.vehicles[road], roads.first[road]
    agent = roads.tags[road, AGENT, car] if setup.obeys else NO_AGENT
    best, chosen = setup.lane_change_gain if agent == NO_AGENT else -math.inf, (lane, 0, 0)
    for side in range(-1, 2, 2):
        other = lane + side
        may = setup.humans_steer if agent == NO_AGENT else side * actions[2 * agent + 1] > STEERING
        if not (may and 0 <= other < setup.lanes):
            continue
        end = first[other + 1]
        behind = _first_behind(position, first, scratch.cursors, other, position[u64(car)])
        if behind == first[other]:
            continue
        ahead = _rearmost(position, scratch, other, behind - 1)
        behind += behind < end and scratch.links[LEFT_BEHIND, behind] > 0  # Skip one that has left.
        if not is_safe_behind(position, vehicles, car, ahead):
            continue
        own = _following(position, vehicles, car, ahead)[1]
        here = _following(position, vehicles, car, _rearmost(position, scratch, lane, car - 1))[1]
        gain = own - here
        if behind < end:
            if not is_safe_behind(position, vehicles, behind, car):
                continue
            follower = _following(position, vehicles, behind, car)[1]
            before = _following(position, vehicles, behind, ahead)[1]
            gain = mobil_gain(own, here, follower, before, f32(setup.politeness))
        if gain > best:
            best, chosen = gain, (other, ahead, behind)
    return chosen


@inlined
def _following(position: Array, vehicles: Array, car: int, ahead: int) -> tuple[float, float]:
    """Return the gap and the IDM acceleration that `car` would have behind the place `ahead`."""
    gap = f32(position[u64(ahead)] - position[u64(car)] - vehicles[LENGTH, u64(ahead)])
    return gap, idm(vehicles, u64(car), vehicles[SPEED, u64(ahead)], gap)


@inlined
def is_safe_behind(position: Array, vehicles: Array, car: int, ahead: int) -> bool:
    """MOBIL's safety criterion, with a minimum gap, for `car` behind the place `ahead`."""
    gap, acceleration = _following(position, vehicles, car, ahead)
    return (gap > SAFE_GAP) & (acceleration > SAFE_BRAKING)


@inlined
def _record_change(
    position: Array, first: Array, scratch: Scratch, lane: int, car: int, target: int, ahead: int
) -> None:
    """Link `car` behind `ahead`, and move every lane's cursor to the first car behind `car`."""
    links, cursors, front = scratch.links, scratch.cursors, position[car]
    links[LEFT_BEHIND, car] = links[LEFT_BEHIND, car - 1] or car
    links[FOLLOWED_BY, ahead], cursors[LAST_IN, target] = car, car
    links[TOUCHED, car] = links[TOUCHED, ahead] = 1
    cursors[GROWTH, lane] -= 1
    cursors[GROWTH, target] += 1
    for other in range(len(first) - 1):
        end = first[other + 1]
        near = max(_first_behind(position, first, cursors, other, front), first[other] + 1)
        had_turn = near < end and position[near] == front and other <= lane
        cursors[NEXT_NEAR, other] = near + had_turn


@inlined
def _next_marked(marks: Array, start: int, end: int) -> int:
    """Return the first place from `start` on whose mark is not 0, or `end`."""
    for at in range(start, end, VECTOR):
        found = bits(load(marks, at) != 0)
        if found:
            return min(at + trailing_zeros(found), end)
    return end


@kernel
def _reorder(setup: Setup, roads: Convoys, road: int, scratch: Scratch) -> None:
    """Sort the vehicles by lane and position after lane changes, and clear `links`."""
    links, runs, first = scratch.links, scratch.runs, roads.first[road]
    start = source = place = _next_marked(links[TOUCHED], 0, first[-1])
    count = 0
    while place < first[-1]:  # The new order, as runs of places that stay together.
        has_left = links[LEFT_BEHIND, place] > 0
        runs[_SOURCE, count], runs[_COUNT, count] = source, place + 1 - has_left - source
        source, count = place + 1, count + 1
        links[TOUCHED, place] = links[LEFT_BEHIND, place] = 0
        while not has_left and links[FOLLOWED_BY, place]:
            entered = links[FOLLOWED_BY, place]
            runs[_SOURCE, count], runs[_COUNT, count], count = entered, 1, count + 1
            links[FOLLOWED_BY, place], place = 0, entered
        place = _next_marked(links[TOUCHED], source, first[-1])
    runs[_SOURCE, count], runs[_COUNT, count] = source, VECTOR  # Repairs the last copy's overshoot.
    _copy_runs(roads.position[road : road + 1], scratch.old_position, runs, count + 1, start)
    _copy_runs(roads.vehicles[road], scratch.old_vehicles, runs, count + 1, start)
    _copy_runs(roads.tags[road], scratch.old_tags, runs, count + 1, start)
    grown = 0
    for lane in range(setup.lanes):
        grown += scratch.cursors[GROWTH, lane]
        first[lane + 1], scratch.cursors[GROWTH, lane] = first[lane + 1] + grown, 0
    measure_gaps(roads.position[road], roads.vehicles[road])
    find_places(setup, roads, road)


@inlined
def _copy_runs(rows: Array, old: Array, runs: Array, count: int, start: int) -> None:
    """Rewrite `rows` from `start` on in the order of `runs`, through the buffer `old`."""
    end = runs[_SOURCE, count - 1]
    for group in range(0, len(rows), len(old)):
        block, target = rows[group:], start
        for row in range(len(old)):
            for at in range(start, end, VECTOR):
                store(old[row], at, load(block[row], at))
            store(old[row], end, load(block[row], end))
        for run in range(count):
            for done in range(0, runs[_COUNT, run], VECTOR):
                source = runs[_SOURCE, run] + done
                for row in range(len(old)):
                    store(block[row], target + done, load(old[row], source))
            target += runs[_COUNT, run]
