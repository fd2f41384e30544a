"""The OpenRoad task's compiled start, action, observation and reward."""

from typing import NamedTuple

from traffic_gym.roads.jit import Array, inlined, kernel, u64
from traffic_gym.roads.open_road import (
    CELLS_MOVED,
    JUST_LEFT,
    MEAN_SPEED,
    MOVERS,
    NO_SLOT,
    PLAIN,
    SPEED_CHANGES,
    STOOD,
    TALLIES,
    TIMED,
    TOP_SPEED,
    TRAVELLED,
    OpenRoadRules,
    OpenRoads,
    OpenRoadScratch,
    advance,
    draw,
)
from traffic_gym.roads.scaling import put

SPEEDS = TOP_SPEED + 1
GAP_VIEW = 8
LOCAL_FOLLOWERS = 8


class OpenRoadSetup(NamedTuple):
    rules: OpenRoadRules
    scales: Array
    warmup: int


@inlined
def _score(cars: int, cells_moved: int, speed_changes: int) -> float:
    return cells_moved - 0.5 * cars - 0.5 * speed_changes


@inlined
def _list_controlled(roads: OpenRoads, road: int, listed: Array) -> int:
    """List the cars that hold a slot. Doing so without a branch spares the mispredictions."""
    slot, found = roads.slot[road], u64(0)
    for car in range(roads.on_road[road]):
        listed[found] = car
        found += u64(slot[car] != NO_SLOT)
    return int(found)


@kernel
def start(
    setup: OpenRoadSetup, roads: OpenRoads, scratch: OpenRoadScratch, first: int, last: int
) -> None:
    for road in range(first, last):
        roads.step[road] = roads.on_road[road] = 0
        for column in range(TALLIES):
            roads.tally[road, column] = 0
        for slot in range(roads.slot_taken.shape[1]):
            roads.slot_taken[road, slot] = False
        for _ in range(setup.warmup):
            draw(setup.rules, roads, road, scratch)
            for car in range(roads.on_road[road]):  # Controlled cars drive nb-nf.
                controlled = roads.slot[road, car] != NO_SLOT
                steady, speed, manner = scratch.steady[car], scratch.speed[car], scratch.manner[car]
                scratch.speed[car] = steady if controlled else speed
                scratch.manner[car] = PLAIN if controlled else manner
            advance(setup.rules, roads, road, scratch)
        roads.tally[road, TRAVELLED] = roads.tally[road, TIMED] = 0


@kernel
def _observe(setup: OpenRoadSetup, roads: OpenRoads, road: int, listed: Array, out: Array) -> None:
    position, last_move, scales = roads.position[road], roads.last_move[road], setup.scales
    for slot in range(out.shape[0]):
        for column in range(6):
            out[slot, column] = 0
    for index in range(_list_controlled(roads, road, listed)):
        car = u64(listed[index])
        row, cell = out[u64(roads.slot[road, car])], position[car]
        gap, move_ahead = GAP_VIEW, MEAN_SPEED
        if car:
            gap, move_ahead = position[car - u64(1)] - cell - 1, last_move[car - u64(1)]
        column = put(row, scales, 0, 1)
        column = put(row, scales, column, min(gap, GAP_VIEW))
        column = put(row, scales, column, last_move[car])
        column = put(row, scales, column, move_ahead)
        column = put(row, scales, column, position[car + u64(1)] == cell - 1)
        put(row, scales, column, cell)


@kernel
def step(
    setup: OpenRoadSetup,
    roads: OpenRoads,
    scratch: OpenRoadScratch,
    first: int,
    last: int,
    moving: bool,
    actions: Array,
    observations: Array,
    figures: Array,
) -> None:
    length = setup.rules.length
    for road in range(first, last):
        if moving:
            draw(setup.rules, roads, road, scratch)
            for index in range(_list_controlled(roads, road, scratch.listed)):
                car = u64(scratch.listed[index])
                action = u64(actions[road, u64(roads.slot[road, car])])
                scratch.manner[car], scratch.speed[car] = (
                    action // u64(SPEEDS),
                    action % u64(SPEEDS),
                )
            advance(setup.rules, roads, road, scratch)
        _observe(setup, roads, road, scratch.listed, observations[road])
        tally = roads.tally[road]
        movers = max(tally[MOVERS], 1)
        figures[0, road] = _score(tally[MOVERS], tally[CELLS_MOVED], tally[SPEED_CHANGES]) / length
        figures[1, road] = tally[JUST_LEFT]
        figures[2, road] = tally[CELLS_MOVED] / movers
        figures[3, road] = tally[STOOD] / movers
        figures[4, road] = roads.on_road[road] / length
        figures[5, road] = tally[TRAVELLED] / max(tally[TIMED], 1)


@kernel
def local_rewards(roads: OpenRoads, out: Array) -> None:
    """The mean score of a car and the next few behind it. `out` must start as zeros."""
    for road in range(len(out)):
        for car in range(roads.on_road[road]):
            if roads.slot[road, car] != NO_SLOT:
                end = min(car + LOCAL_FOLLOWERS + 1, roads.on_road[road])
                moved = changes = 0
                for other in range(car, end):
                    moved += roads.last_move[road, other]
                    changes += roads.change[road, other]
                out[road, roads.slot[road, car]] = _score(end - car, moved, changes) / (end - car)
