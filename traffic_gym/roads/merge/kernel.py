"""The Merge task's compiled start, action, observation and reward."""

from typing import NamedTuple

from traffic_gym.kit import REWARD, Array, inlined, kernel, put, u64
from traffic_gym.roads.merge.rules import (
    DEPARTED,
    ENTRANCE_QUEUE,
    FAR,
    FRONT,
    HOLDERS,
    RAMP_QUEUE,
    TIME_SPENT,
    MergeRules,
    Merges,
    MergeScratch,
    advance,
)
from traffic_gym.roads.parts.travel_times import (
    NO_SLOT,
    TIMED,
    TRAVEL_TIME,
    TRAVELLED,
    measure_passing,
)

GAP_VIEW, MOST_COUNTED = 20, 40
LOCAL_FOLLOWERS = 8
AT_ENTRANCE, ON_RAMP, JOURNEY_TIME, CONTROLLED_SHARE = range(TRAVEL_TIME + 1, TRAVEL_TIME + 5)


class MergeSetup(NamedTuple):
    rules: MergeRules
    scales: Array
    warmup: int
    obeys: bool = True


@kernel
def start(setup: MergeSetup, roads: Merges, scratch: MergeScratch, first: int, last: int) -> None:
    for road in range(first, last):
        roads.step[road] = roads.on_road[road] = roads.tally[road] = roads.served[road] = 0
        roads.slot_taken[road] = False
        roads.position[road, FRONT - 1], roads.position[road, FRONT] = FAR, -FAR
        for _ in range(setup.warmup):
            scratch.desired[: FRONT + roads.on_road[road]] = setup.rules.v_max
            advance(setup.rules, roads, road, scratch.desired)
        roads.tally[road, TRAVELLED] = roads.tally[road, TIMED] = 0
        roads.tally[road, TIME_SPENT] = roads.tally[road, DEPARTED] = 0


@inlined
def _observe(setup: MergeSetup, roads: Merges, road: int, out: Array) -> None:
    position, speed, slots = roads.position[road], roads.speed[road], roads.slot[road]
    end, scales, length = u64(FRONT + roads.on_road[road]), setup.scales, setup.rules.length
    flat, stopped = out.reshape(out.size), 0
    for column in range(len(flat)):
        flat[column] = 0
    for car in range(u64(FRONT), end):
        stopped += speed[car] == 0
    stopped_ahead, nearest = 0, FAR
    for car in range(u64(FRONT), end):
        cell, ahead, behind, stands = position[car], car - u64(1), car + u64(1), speed[car] == 0
        if slots[car] != NO_SLOT:
            row = out[u64(slots[car])]
            column = put(row, scales, 0, 1)
            column = put(row, scales, column, speed[car])
            column = put(row, scales, column, min(position[ahead] - cell - 1, GAP_VIEW))
            column = put(row, scales, column, cell)
            column = put(row, scales, column, speed[ahead] if ahead >= FRONT else setup.rules.v_max)
            column = put(row, scales, column, speed[behind] if behind < end else 0)
            column = put(row, scales, column, min(cell - position[behind] - 1, GAP_VIEW))
            column = put(row, scales, column, min(nearest - cell, length))
            column = put(row, scales, column, min(stopped_ahead, MOST_COUNTED))
            column = put(row, scales, column, min(stopped - stopped_ahead - stands, MOST_COUNTED))
            put(row, scales, column, min(roads.tally[road, RAMP_QUEUE], MOST_COUNTED))
        stopped_ahead += stands
        nearest = cell if stands else nearest


@kernel
def step(
    setup: MergeSetup,
    roads: Merges,
    scratch: MergeScratch,
    first: int,
    last: int,
    moving: bool,
    actions: Array,
    observations: Array,
    measures: Array,
) -> None:
    for road in range(first, last):
        if moving:
            slots = roads.slot[road]
            for car in range(u64(FRONT), u64(FRONT + roads.on_road[road])):
                slot = slots[car] if setup.obeys else NO_SLOT
                scratch.desired[car] = (
                    setup.rules.v_max if slot == NO_SLOT else actions[road, u64(slot)]
                )
            advance(setup.rules, roads, road, scratch.desired)
        _observe(setup, roads, road, observations[road])
        tally = roads.tally[road]
        measures[REWARD, road] = roads.served[road]
        measure_passing(tally, roads.on_road[road] / setup.rules.length, measures, road)
        measures[AT_ENTRANCE, road] = tally[ENTRANCE_QUEUE]
        measures[ON_RAMP, road] = tally[RAMP_QUEUE]
        measures[JOURNEY_TIME, road] = tally[TIME_SPENT] / tally[DEPARTED] if tally[DEPARTED] else 0
        measures[CONTROLLED_SHARE, road] = tally[HOLDERS] / max(roads.on_road[road], 1)


@kernel
def local_rewards(v_max: int, roads: Merges, out: Array) -> None:
    """The mean speed of a car and the next few behind it, over `v_max`. `out` starts as zeros."""
    for road in range(len(out)):
        end = FRONT + roads.on_road[road]
        for car in range(FRONT, end):
            if roads.slot[road, car] != NO_SLOT:
                group = roads.speed[road, car : min(car + LOCAL_FOLLOWERS + 1, end)]
                out[road, roads.slot[road, car]] = group.sum() / (len(group) * v_max)
