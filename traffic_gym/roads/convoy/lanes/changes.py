"""Lane changes by MOBIL, car by car from the front of the road to its back.

Few cars change in a step. So all are first screened on the road as it is, and only those that want
to change, or whose neighbours then change, are taken in turn. A change is only noted in links, and
`reordering` carries out all of a step's at once, so the time grows in step with the cars.
"""

import math

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import f32, inlined, kernel, u64
from traffic_gym.roads.convoy.lanes.neighbours import (
    SAFE_BRAKING,
    SAFE_GAP,
    last_ahead,
    screen,
)
from traffic_gym.roads.convoy.lanes.order import next_marked, reorder
from traffic_gym.roads.convoy.rules import idm
from traffic_gym.roads.convoy.state import (
    AGENT,
    DUE,
    FOLLOWED_BY,
    FREE_AT,
    GROWTH,
    LAST_IN,
    LEFT_BEHIND,
    LENGTH,
    NEXT_DUE,
    NEXT_NEAR,
    NO_AGENT,
    SPEED,
    TOUCHED,
    Convoys,
    Scratch,
    Setup,
)
from traffic_gym.roads.parts.idm import mobil_gain

STEERING = 1 / 3  # An action's second number steers once it is past this.


@inlined
def _following(position: Array, vehicles: Array, car: int, ahead: int) -> tuple[float, float]:
    """The gap and the acceleration that a car has, or would have, behind another."""
    gap = f32(position[u64(ahead)] - position[u64(car)] - vehicles[LENGTH, u64(ahead)])
    return gap, idm(vehicles, u64(car), vehicles[SPEED, u64(ahead)], gap)


@inlined
def may_follow(position: Array, vehicles: Array, car: int, ahead: int) -> bool:
    gap, acceleration = _following(position, vehicles, car, ahead)
    return (gap > SAFE_GAP) & (acceleration > SAFE_BRAKING)


@kernel
def change_lanes(setup: Setup, roads: Convoys, road: int, scratch: Scratch, actions: Array) -> int:
    """Returns their number. `follow` must have filled the scratch. `actions` is flat."""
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
        cursors[NEXT_DUE, lane] = next_marked(links[DUE], first[lane] + 1, first[lane + 1])
    changes, changed_to = 0, math.inf  # As far back as that, cars have new neighbours.
    lane, car = _next_turn(position, first, cursors, changed_to)
    while lane >= 0:
        cursors[NEXT_NEAR, lane] = car + 1
        if car == cursors[NEXT_DUE, lane]:
            links[DUE, car] = 0
            cursors[NEXT_DUE, lane] = next_marked(links[DUE], car + 1, first[lane + 1])
        if tags[FREE_AT, car] <= roads.step[road]:
            target, ahead, behind = _choice(setup, roads, road, scratch, actions, lane, car)
            if target != lane:
                tags[FREE_AT, car], changes = roads.step[road] + setup.waiting_steps, changes + 1
                _note_change(position, first, scratch, lane, car, target, ahead)
                old = position[car + 1] if car + 1 < first[lane + 1] else -math.inf
                new = position[behind] if behind < first[target + 1] else -math.inf
                changed_to = min(changed_to, old, new)
        lane, car = _next_turn(position, first, cursors, changed_to)
    if changes:
        reorder(setup, roads, road, scratch)
    return changes


@inlined
def _next_turn(position: Array, first: Array, cursors: Array, changed_to: float) -> tuple[int, int]:
    """The lane and place of the foremost car that is due, or -1. The right one wins a tie."""
    chosen, foremost, front = -1, 0, -math.inf
    for lane in range(len(first) - 1):
        near = cursors[NEXT_NEAR, lane]
        car = near if position[u64(near)] >= changed_to else cursors[NEXT_DUE, lane]
        if car < first[lane + 1] and position[u64(car)] > front:
            chosen, foremost, front = lane, car, position[u64(car)]
    return chosen, foremost


@inlined
def _first_behind(position: Array, first: Array, cursors: Array, lane: int, front: float) -> int:
    """The lane's first place that is not ahead of the car whose turn it is."""
    start = cursors[NEXT_NEAR, lane] - 1  # All that lie before it have had theirs.
    return last_ahead(position, start, first[lane + 1], front) + 1


@inlined
def _now_last(position: Array, scratch: Scratch, lane: int, place: int) -> int:
    """After the changes so far, the lane's last vehicle up to the one that was in this place."""
    left, entered = scratch.links[LEFT_BEHIND, u64(place)], scratch.cursors[LAST_IN, lane]
    stayed = left - 1 if left else place
    return entered if position[u64(entered)] < position[u64(stayed)] else stayed


@inlined
def _choice(
    setup: Setup, roads: Convoys, road: int, scratch: Scratch, actions: Array, lane: int, car: int
) -> tuple[int, int, int]:
    """The lane that a car takes, and the places of the vehicles ahead and behind there."""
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
        ahead = _now_last(position, scratch, other, behind - 1)
        behind += behind < end and scratch.links[LEFT_BEHIND, behind] > 0  # It was abreast.
        if not may_follow(position, vehicles, car, ahead):
            continue
        own = _following(position, vehicles, car, ahead)[1]
        here = _following(position, vehicles, car, _now_last(position, scratch, lane, car - 1))[1]
        gain = own - here
        if behind < end:
            if not may_follow(position, vehicles, behind, car):
                continue
            theirs = _following(position, vehicles, behind, car)[1]
            before = _following(position, vehicles, behind, ahead)[1]
            gain = mobil_gain(own, here, theirs, before, f32(setup.politeness))
        if gain > best:
            best, chosen = gain, (other, ahead, behind)
    return chosen


@inlined
def _note_change(
    position: Array, first: Array, scratch: Scratch, lane: int, car: int, target: int, ahead: int
) -> None:
    """Link a car behind `ahead`, and go on with the cars right behind it in every lane."""
    links, cursors, front = scratch.links, scratch.cursors, position[car]
    links[LEFT_BEHIND, car] = links[LEFT_BEHIND, car - 1] or car
    links[FOLLOWED_BY, ahead], cursors[LAST_IN, target] = car, car
    links[TOUCHED, car] = links[TOUCHED, ahead] = 1
    cursors[GROWTH, lane] -= 1
    cursors[GROWTH, target] += 1
    for other in range(len(first) - 1):
        end = first[other + 1]
        near = max(_first_behind(position, first, cursors, other, front), first[other] + 1)
        cursors[NEXT_NEAR, other] = near + (
            near < end and position[near] == front and other <= lane
        )
