"""One open lane, updated front to back, with the six running types of Yamamoto et al."""

from typing import NamedTuple

import numpy as np

from traffic_gym.roads.jit import Array, f32, i32, inlined, kernel, u64
from traffic_gym.roads.noise import salt, uniform

TOP_SPEED = 4
MEAN_SPEED = 2
PLAIN, BOUNDARY, CLOSING_UP = 0, 1, 2
NO_SLOT = -1
NOBODY = -2  # The position after the last car's: it touches no cell of the road.

# Each type's manner and its fluctuation k: the speed falls or rises by 1 with chance k/16 each.
RUNNING_TYPES = {
    "nb-nf": (PLAIN, 0),
    "nb-f": (PLAIN, 8),
    "b-nf": (BOUNDARY, 0),
    "b-f": (BOUNDARY, 8),
    "b-nf-a": (CLOSING_UP, 0),
    "b-f-a": (CLOSING_UP, 8),
}

# Columns of `tally`: the first five describe the last step, LEFT counts all cars that have
# left, and TRAVELLED sums the travel times of the last TIMED of them.
MOVERS, CELLS_MOVED, STOOD, SPEED_CHANGES, JUST_LEFT, LEFT, TIMED, TRAVELLED = range(8)
TALLIES = 8

_ENTRY_DRAW = -1


class OpenRoadRules(NamedTuple):
    length: int
    manner: int
    fluctuation: float
    p_controlled: float


class OpenRoads(NamedTuple):
    """Arrays of shape (road,) or (road, car). The first `on_road` cars are on the road.

    Cars are listed front to back and never overtake, so car i has the id tally[LEFT] + i.
    """

    key: Array
    step: Array
    on_road: Array
    position: Array
    last_move: Array
    change: Array  # By how much the last move differed from the one before.
    entered_at: Array
    slot: Array
    slot_taken: Array  # (road, slot)
    tally: Array


class OpenRoadScratch(NamedTuple):
    """One number a car."""

    steady: Array  # The drawn speed before fluctuation.
    speed: Array
    manner: Array
    move: Array
    listed: Array


@inlined
def jitter(draw: float, sixteenths: float) -> int:
    """-1 or +1, each with a chance of `sixteenths` in 16, else 0; from a uniform draw."""
    chance = f32(sixteenths / 16)
    return i32(draw >= f32(1) - chance) - i32(draw < chance)


@kernel
def draw(rules: OpenRoadRules, roads: OpenRoads, road: int, scratch: OpenRoadScratch) -> None:
    """Give every car the background's speed and manner. The caller may replace some."""
    noise = salt(roads.key[road], roads.step[road])
    first_id = roads.tally[road, LEFT]
    for car in range(roads.on_road[road]):
        index = 2 * (first_id + car)
        steady = MEAN_SPEED + jitter(uniform(noise, index), 1)
        scratch.steady[car] = steady
        scratch.speed[car] = steady + jitter(uniform(noise, index + 1), rules.fluctuation)
        scratch.manner[car] = rules.manner


def _move(manner: int, speed: int, pressed: int, gap: int) -> int:
    if manner == PLAIN:
        return min(speed, gap)
    if gap == 1 and speed >= 1:
        return 1 if manner == CLOSING_UP else 0
    if pressed and gap >= 2:
        speed = min(speed + 1, TOP_SPEED)
    return max(gap - 1, 0) if speed > gap else speed


# The rule as a table by (manner, speed, cell behind taken), with four bits for each gap up to
# TOP_SPEED. A car then waits for the one ahead through a shift, not through branches.
_MOVES = np.array(
    [
        sum(_move(*case, gap) << 4 * gap for gap in range(TOP_SPEED + 1))
        for case in np.ndindex(3, TOP_SPEED + 1, 2)
    ]
)


@kernel
def _drive(roads: OpenRoads, road: int, scratch: OpenRoadScratch) -> None:
    position, last_move, move = roads.position[road], roads.last_move[road], scratch.move
    count = roads.on_road[road]
    for car in range(count):
        pressed = position[car + 1] == position[car] - 1
        case = (scratch.manner[car] * (TOP_SPEED + 1) + scratch.speed[car]) * 2 + pressed
        move[car] = _MOVES[u64(case)]
    ahead = position[0] + TOP_SPEED + 1
    for car in range(count):
        gap = min(ahead - (position[car] + 1), TOP_SPEED)
        cells = (move[car] >> 4 * gap) & 15
        ahead = position[car] + cells
        position[car], move[car] = ahead, cells
    moved = stood = changes = i32(0)
    for car in range(count):
        change = i32(abs(move[car] - last_move[car]))
        roads.change[road, car], last_move[car] = change, move[car]
        moved, changes = i32(moved + move[car]), i32(changes + change)
        stood = i32(stood + (move[car] == 0))
    tally = roads.tally[road]
    tally[MOVERS], tally[CELLS_MOVED] = count, moved
    tally[STOOD], tally[SPEED_CHANGES] = stood, changes


@inlined
def _drop_first(values: Array, dropped: int, kept: int) -> None:
    for car in range(u64(kept)):
        values[car] = values[car + u64(dropped)]


@kernel
def advance(rules: OpenRoadRules, roads: OpenRoads, road: int, scratch: OpenRoadScratch) -> None:
    """Move the cars at the speeds and in the manners of `scratch`; let cars leave and enter."""
    _drive(roads, road, scratch)
    position, slot, taken = roads.position[road], roads.slot[road], roads.slot_taken[road]
    count, tally, step = roads.on_road[road], roads.tally[road], roads.step[road]
    gone = 0
    while gone < count and position[gone] >= rules.length:
        tally[TRAVELLED] += step - roads.entered_at[road, gone]
        if slot[gone] != NO_SLOT:
            taken[slot[gone]] = False
        gone += 1
    count -= gone
    tally[JUST_LEFT] = gone
    tally[LEFT] += gone
    tally[TIMED] += gone
    if gone:
        _drop_first(position, gone, count)
        _drop_first(slot, gone, count)
        _drop_first(roads.last_move[road], gone, count)
        _drop_first(roads.change[road], gone, count)
        _drop_first(roads.entered_at[road], gone, count)

    if count == 0 or position[count - 1] > 0:
        position[count], slot[count] = 0, NO_SLOT
        roads.last_move[road, count], roads.change[road, count] = MEAN_SPEED, 0
        roads.entered_at[road, count] = step
        if uniform(salt(roads.key[road], step), _ENTRY_DRAW) < f32(rules.p_controlled):
            for free in range(len(taken)):
                if not taken[free]:
                    taken[free], slot[count] = True, free
                    break
        count += 1
    position[count] = NOBODY
    roads.on_road[road] = count
    roads.step[road] = step + 1
