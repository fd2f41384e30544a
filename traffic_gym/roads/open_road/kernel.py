"""The OpenRoad task's compiled start, action, observation and reward."""

from typing import NamedTuple

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import inlined, kernel, u64
from traffic_gym.engine.compiler.noise import salt
from traffic_gym.engine.compiler.outputs import REWARD, put
from traffic_gym.roads.open_road.rules import (
    DEPARTED,
    FAR,
    FIRST_PLACE,
    PLAIN,
    SPEED_CHANGES,
    SPEEDS,
    USUAL_SPEED,
    OpenRoadRules,
    OpenRoads,
    OpenRoadScratch,
    advance,
    draw_choices,
    draw_speed,
)
from traffic_gym.roads.parts.travel_times import (
    CELLS_MOVED,
    MOVERS,
    TIMED,
    TRAVEL_TIME,
    TRAVELLED,
    measure_passing,
)

_FEATURE_COUNT = 6
GAP_VIEW = 8  # The longest gap that a car observes, in cells.
_LOCAL_FOLLOWERS = 8  # How many followers count in an agent's local reward.
_CONTROLLED_SHARE = TRAVEL_TIME + 1


class OpenRoadSetup(NamedTuple):
    rules: OpenRoadRules
    scales: Array  # Each feature's factor for scaling it to [-1, 1].
    warmup: int
    obeys: bool = True  # If False, actions are ignored.


@inlined
def summed_reward(cars: int, cells_moved: int, speed_changes: int) -> float:
    return cells_moved - 0.5 * cars - 0.5 * speed_changes


@kernel
def start(
    setup: OpenRoadSetup, roads: OpenRoads, scratch: OpenRoadScratch, first: int, last: int
) -> None:
    for road in range(first, last):
        roads.step[road] = roads.on_road[road] = roads.holders[road] = roads.tally[road] = 0
        roads.slot_taken[road] = False
        roads.front[road], roads.position[road, FIRST_PLACE] = FIRST_PLACE, -FAR
        for _ in range(setup.warmup):
            draw_choices(setup.rules, roads, road, scratch.choice)
            noise, first_id = salt(roads.key[road], roads.step[road]), roads.tally[road, DEPARTED]
            for holder in range(roads.holders[road] * setup.obeys):  # Agents use the nb-nf rule.
                car = roads.holder_car[road, holder]
                scratch.choice[u64(car)] = PLAIN * SPEEDS + draw_speed(noise, first_id + car, 0)
            advance(setup.rules, roads, road, scratch)
        roads.tally[road, TRAVELLED] = roads.tally[road, TIMED] = 0


@inlined
def _observe(scales: Array, roads: OpenRoads, road: int, out: Array) -> None:
    position, last_move, front = roads.position[road], roads.last_move[road], roads.front[road]
    holder_car, holder_slot = roads.holder_car[road], roads.holder_slot[road]
    for slot in range(len(out)):
        for column in range(_FEATURE_COUNT):
            out[slot, column] = 0
    for holder in range(roads.holders[road]):
        place, row = u64(front + holder_car[holder]), out[u64(holder_slot[holder])]
        cell, move_ahead = position[place], last_move[place - u64(1)]
        column = put(row, scales, 0, 1)
        column = put(row, scales, column, min(position[place - u64(1)] - cell - 1, GAP_VIEW))
        column = put(row, scales, column, last_move[place])
        column = put(row, scales, column, move_ahead if holder_car[holder] else USUAL_SPEED)
        column = put(row, scales, column, position[place + u64(1)] == cell - 1)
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
    measures: Array,
) -> None:
    length = setup.rules.length
    for road in range(first, last):
        if moving:
            draw_choices(setup.rules, roads, road, scratch.choice)
            holder_car, holder_slot = roads.holder_car[road], roads.holder_slot[road]
            for holder in range(roads.holders[road] * setup.obeys):
                scratch.choice[u64(holder_car[holder])] = actions[road, u64(holder_slot[holder])]
            advance(setup.rules, roads, road, scratch)
        _observe(setup.scales, roads, road, observations[road])
        tally = roads.tally[road]
        total = summed_reward(tally[MOVERS], tally[CELLS_MOVED], tally[SPEED_CHANGES])
        measures[REWARD, road] = total / length
        measure_passing(tally, roads.on_road[road] / length, measures, road)
        measures[_CONTROLLED_SHARE, road] = roads.holders[road] / max(roads.on_road[road], 1)


@kernel
def local_rewards(roads: OpenRoads, out: Array) -> None:
    """Write the mean reward of each agent and its next few followers. `out` must start as zeros."""
    for road in range(len(out)):
        for holder in range(roads.holders[road]):
            car = roads.holder_car[road, holder]
            group = min(_LOCAL_FOLLOWERS + 1, roads.on_road[road] - car)
            moved = changes = 0
            for place in range(roads.front[road] + car, roads.front[road] + car + group):
                moved += roads.last_move[road, place]
                changes += roads.change[road, place]
            out[road, roads.holder_slot[road, holder]] = (
                summed_reward(group, moved, changes) / group
            )


@kernel
def list_cars(roads: OpenRoads, position: Array, speed: Array, ids: Array, agent: Array) -> None:
    """Copy each road's cars, front to back, to the start of its row in the (road, car) outputs."""
    for road in range(len(ids)):
        for car in range(roads.on_road[road]):
            place = roads.front[road] + car
            position[road, car] = roads.position[road, place]
            speed[road, car] = roads.last_move[road, place]
            ids[road, car] = roads.tally[road, DEPARTED] + car
        for holder in range(roads.holders[road]):
            agent[road, roads.holder_car[road, holder]] = roads.holder_slot[road, holder]
