"""Putting the vehicles back in the order of their lanes, once a step's changes are noted."""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import VECTOR, inlined, kernel
from traffic_gym.engine.compiler.simd import bits, load, store, trailing_zeros
from traffic_gym.roads.convoy.rules import measure_gaps
from traffic_gym.roads.convoy.state import (
    AGENT,
    FOLLOWED_BY,
    GROWTH,
    ID,
    LEFT_BEHIND,
    NO_AGENT,
    TOUCHED,
    Convoys,
    Scratch,
    Setup,
    looped,
)

_SOURCE, _COUNT = range(2)  # The rows of the scratch's `runs`.


@inlined
def next_marked(marks: Array, start: int, end: int) -> int:
    """The first place from `start` on whose mark is not 0, or `end`."""
    for at in range(start, end, VECTOR):
        found = bits(load(marks, at) != 0)
        if found:
            return min(at + trailing_zeros(found), end)
    return end


@kernel
def reorder(setup: Setup, roads: Convoys, road: int, scratch: Scratch) -> None:
    """It leaves the links empty again."""
    links, runs, first = scratch.links, scratch.runs, roads.first[road]
    start = source = place = next_marked(links[TOUCHED], 0, first[-1])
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
        place = next_marked(links[TOUCHED], source, first[-1])
    runs[_SOURCE, count], runs[_COUNT, count] = source, VECTOR  # It mends what the last overshot.
    _rearrange(roads.position[road : road + 1], scratch.old_position, runs, count + 1, start)
    _rearrange(roads.vehicles[road], scratch.old_vehicles, runs, count + 1, start)
    _rearrange(roads.tags[road], scratch.old_tags, runs, count + 1, start)
    grown = 0
    for lane in range(setup.lanes):
        grown += scratch.cursors[GROWTH, lane]
        first[lane + 1], scratch.cursors[GROWTH, lane] = first[lane + 1] + grown, 0
    measure_gaps(roads.position[road], roads.vehicles[road])
    find_places(setup, roads, road)


@inlined
def _rearrange(rows: Array, old: Array, runs: Array, count: int, start: int) -> None:
    """It takes as many rows at once as `old` has."""
    end = runs[_SOURCE, count - 1]
    for group in range(0, len(rows), len(old)):
        some, target = rows[group:], start
        for row in range(len(old)):
            for at in range(start, end, VECTOR):
                store(old[row], at, load(some[row], at))
            store(old[row], end, load(some[row], end))
        for run in range(count):
            for done in range(0, runs[_COUNT, run], VECTOR):
                source = runs[_SOURCE, run] + done
                for row in range(len(old)):
                    store(some[row], target + done, load(old[row], source))
            target += runs[_COUNT, run]


@kernel
def find_places(setup: Setup, roads: Convoys, road: int) -> None:
    """Note where the controlled cars and the tails now lie."""
    tags, agents = roads.tags[road], 0
    for at in range(0, looped(tags[ID]), VECTOR):
        found = bits((load(tags[AGENT], at) != NO_AGENT) | (load(tags[ID], at) >= setup.cars))
        while found:
            car, found = at + trailing_zeros(found), found & (found - 1)
            if tags[AGENT, car] != NO_AGENT:
                roads.driven[road, agents], agents = car, agents + 1
            if tags[ID, car] >= setup.cars:
                roads.tails[road, tags[ID, car] - setup.cars] = car
