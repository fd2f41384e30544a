"""The Merge task's compiled start, action, observation and reward."""

from typing import NamedTuple

from traffic_gym.engine.compiler.simd import (
    VECTOR,
    bits,
    counting,
    leading_zeros,
    load,
    ones,
    prefetch,
    store,
    trailing_zeros,
    where,
)
from traffic_gym.kit import REWARD, Array, inlined, kernel, put, u64
from traffic_gym.roads.merge.rules import (
    AGENTS,
    DEPARTED,
    ENTRANCE_QUEUE,
    FAR,
    FRONT,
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

GAP_VIEW = 20  # The longest gap that a car observes, in cells.
MOST_COUNTED = 40  # The cap on an observed count of stopped or queued cars.
_LOCAL_FOLLOWERS = 8  # How many followers count in an agent's local reward.
AT_ENTRANCE, ON_RAMP, JOURNEY_TIME, CONTROLLED_SHARE = range(TRAVEL_TIME + 1, TRAVEL_TIME + 5)


class MergeSetup(NamedTuple):
    rules: MergeRules
    scales: Array  # Each feature's factor for scaling it to [-1, 1].
    warmup: int
    obeys: bool = True  # If False, actions are ignored.


@kernel
def start(setup: MergeSetup, roads: Merges, scratch: MergeScratch, first: int, last: int) -> None:
    for road in range(first, last):
        roads.step[road] = roads.on_road[road] = roads.tally[road] = roads.served[road] = 0
        roads.slot_taken[road] = False
        roads.position[road, FRONT - 1], roads.position[road, FRONT] = FAR, -FAR
        for _ in range(setup.warmup):
            _set_desired(setup, roads, road, scratch, roads.tally[road], False)  # Dummy actions.
            advance(setup.rules, roads, road, scratch.desired)
        roads.tally[road, TRAVELLED] = roads.tally[road, TIMED] = 0
        roads.tally[road, TIME_SPENT] = roads.tally[road, DEPARTED] = 0


@inlined
def _agent_mask(roads: Merges, road: int, at: int) -> int:
    """Return a bit mask of the controlled cars among the VECTOR cars from index `at` on."""
    present = counting() < FRONT + roads.on_road[road] - at
    return bits(present & (load(roads.slot[road], at) != NO_SLOT))


@inlined
def _set_desired(
    setup: MergeSetup, roads: Merges, road: int, scratch: MergeScratch, actions: Array, obeys: bool
) -> None:
    """Set each car's desired speed: its action if it is controlled and `obeys`, else `v_max`."""
    for at in range(FRONT, FRONT + roads.on_road[road], VECTOR):
        store(scratch.desired, at, setup.rules.v_max)
        agents = _agent_mask(roads, road, at) * obeys
        while agents:
            car, agents = u64(at + trailing_zeros(agents)), agents & (agents - 1)
            scratch.desired[car] = actions[u64(roads.slot[road, car])]


@inlined
def _observe(setup: MergeSetup, roads: Merges, road: int, out: Array) -> None:
    position, speed, end = roads.position[road], roads.speed[road], FRONT + roads.on_road[road]
    flat, scales, stopped = out.reshape(out.size), setup.scales, 0
    for column in range(len(flat)):
        flat[column] = 0
    for column in range(len(flat), 2 * len(flat), VECTOR):
        prefetch(flat, column)
    for at in range(FRONT, end, VECTOR):
        stopped += ones(bits((counting() < end - at) & (load(speed, at) == 0)))
    counted, nearest = 0, FAR  # Stopped cars seen so far, and the cell of the latest one.
    for at in range(FRONT, end, VECTOR):
        standing, agents = bits(load(speed, at) == 0), _agent_mask(roads, road, at)
        while agents:
            before, car = standing & (agents - 1) & ~agents, u64(at + trailing_zeros(agents))
            row, agents = out[u64(roads.slot[road, car])], agents & (agents - 1)
            cell, ahead, behind = position[car], car - u64(1), car + u64(1)
            jam = where(before != 0, position[u64(at + 63 - leading_zeros(before | 1))], nearest)
            stopped_ahead = counted + ones(before)
            column = put(row, scales, 0, 1)
            column = put(row, scales, column, speed[car])
            column = put(row, scales, column, min(position[ahead] - cell - 1, GAP_VIEW))
            column = put(row, scales, column, cell)
            column = put(row, scales, column, speed[ahead] if ahead >= FRONT else setup.rules.v_max)
            column = put(row, scales, column, speed[behind] if behind < end else 0)
            column = put(row, scales, column, min(cell - position[behind] - 1, GAP_VIEW))
            column = put(row, scales, column, min(jam - cell, setup.rules.length))
            column = put(row, scales, column, min(stopped_ahead, MOST_COUNTED))
            stopped_behind = stopped - stopped_ahead - (speed[car] == 0)
            column = put(row, scales, column, min(stopped_behind, MOST_COUNTED))
            put(row, scales, column, min(roads.tally[road, RAMP_QUEUE], MOST_COUNTED))
        counted += ones(standing)
        last_stopped = position[u64(at + 63 - leading_zeros(standing | 1))]
        nearest = where(standing != 0, last_stopped, nearest)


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
            _set_desired(setup, roads, road, scratch, actions[road], setup.obeys)
            advance(setup.rules, roads, road, scratch.desired)
        _observe(setup, roads, road, observations[road])
        tally = roads.tally[road]
        measures[REWARD, road] = roads.served[road]
        measure_passing(tally, roads.on_road[road] / setup.rules.length, measures, road)
        measures[AT_ENTRANCE, road] = tally[ENTRANCE_QUEUE]
        measures[ON_RAMP, road] = tally[RAMP_QUEUE]
        measures[JOURNEY_TIME, road] = tally[TIME_SPENT] / tally[DEPARTED] if tally[DEPARTED] else 0
        measures[CONTROLLED_SHARE, road] = tally[AGENTS] / max(roads.on_road[road], 1)


@kernel
def local_rewards(v_max: int, roads: Merges, out: Array) -> None:
    """Write (mean speed of each agent and its followers) / `v_max`. `out` must start as zeros."""
    for road in range(len(out)):
        end = FRONT + roads.on_road[road]
        for car in range(FRONT, end):
            if roads.slot[road, car] != NO_SLOT:
                group = roads.speed[road, car : min(car + _LOCAL_FOLLOWERS + 1, end)]
                out[road, roads.slot[road, car]] = group.sum() / (len(group) * v_max)
