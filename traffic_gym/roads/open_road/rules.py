"""One open lane, updated front to back, with Yamamoto et al.'s six rules ("running types").

A car's manner is how it reacts to its neighbours: the paper's boundary effects, or none (PLAIN).
A slot is a row of the actions and observations, which a controlled car holds until it leaves.
"""

from typing import NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import VECTOR, f32, i32, inlined, kernel, u64, whole_vectors
from traffic_gym.engine.compiler.noise import salt, uniform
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

TOP_SPEED = 4
USUAL_SPEED = 2
PLAIN, BOUNDARY, CLOSING_UP = 0, 1, 2  # The manners, which `_move` defines.
SPEEDS = TOP_SPEED + 1  # The number of speeds, 0 included.
FIRST_PLACE = 1  # A place is an index into a road's car arrays. Place 0 is for a sentinel.
FAR = 2**29  # Sentinels stand at +-FAR, ahead of the first car and behind the last.

# Table I, as a manner and a fluctuation k: the speed falls or rises by 1 with chance k/16 each.
RUNNING_TYPES = {
    "nb-nf": (PLAIN, 0),
    "nb-f": (PLAIN, 8),
    "b-nf": (BOUNDARY, 0),
    "b-f": (BOUNDARY, 8),
    "b-nf-a": (CLOSING_UP, 0),
    "b-f-a": (CLOSING_UP, 8),
}

# This road's own columns of `tally`: the last step's changes of speed, and all cars that have left.
TALLIES = FIRST_OWN_TALLY + 2
SPEED_CHANGES, DEPARTED = range(FIRST_OWN_TALLY, TALLIES)
_ENTRY_DRAW = -1  # The index of a random draw. It is negative so that no car shares it.


class OpenRoadRules(NamedTuple):
    length: int
    manner: int
    fluctuation: float
    p_controlled: float


class OpenRoads(NamedTuple):
    """The state of a batch of roads, as arrays of shape (road,), (road, place) or (road, slot).

    The `on_road` cars fill the places from `front` on, front to back, between two sentinels.
    Cars never overtake, so the i-th has the id tally[DEPARTED] + i, and controlled cars leave in
    the order in which they came.
    """

    key: Array  # The random seed of each road.
    step: Array
    front: Array
    on_road: Array
    position: Array
    last_move: Array
    change: Array  # By how much the last move differed from the one before.
    entered_at: Array
    holders: Array  # How many cars hold a slot.
    holder_car: Array  # The index of each such car, counted from the front car, in rising order.
    holder_slot: Array
    slot_taken: Array
    tally: Array  # (road, column): counters for the reward and the metrics.


class OpenRoadScratch(NamedTuple):
    choice: Array  # Each car's manner * SPEEDS + speed.
    situation: Array  # Each car's index into `_MOVES`.
    move: Array


def places_needed(length: int) -> int:
    """Return the car arrays' length. Spare places make it rare to copy the cars back."""
    return length + length // 4 + VECTOR + 4


@inlined
def _jitter(draw: float, sixteenths: float) -> int:
    """Turn a uniform draw into -1 or +1, each with a chance of `sixteenths` in 16, or else 0."""
    chance = f32(sixteenths / 16)
    return i32(draw >= f32(1) - chance) - i32(draw < chance)


@inlined
def draw_speed(noise: int, car_id: int, fluctuation: float) -> int:
    steady = USUAL_SPEED + _jitter(uniform(noise, 2 * car_id), 1)  # Section III-A.
    return steady + _jitter(uniform(noise, 2 * car_id + 1), fluctuation)  # Section III-B.


@inlined
def draw_choices(rules: OpenRoadRules, roads: OpenRoads, road: int, choice: Array) -> None:
    """Draw every car's choice as a background car. The caller may replace some before `advance`."""
    noise, first_id = salt(roads.key[road], roads.step[road]), roads.tally[road, DEPARTED]
    for car in range(whole_vectors(roads.on_road[road])):
        choice[car] = rules.manner * SPEEDS + draw_speed(noise, first_id + car, rules.fluctuation)


def _move(manner: int, speed: int, tailgated: int, gap: int) -> int:
    """Return a car's move, given its `gap` after the car ahead has moved (section III-A)."""
    if manner == PLAIN:
        return min(speed, gap)
    if gap == 1 and speed >= 1:  # The minimal boundary effect (Fig. 5).
        return 1 if manner == CLOSING_UP else 0
    if tailgated and gap >= 2:  # The boundary effect behind (Fig. 4).
        speed = min(speed + 1, TOP_SPEED)
    return max(gap - 1, 0) if speed > gap else speed  # The boundary effect in front (Fig. 3).


# `_move` as a table, indexed by (choice, cell behind taken, gap before the car ahead moved).
# An entry packs one 4-bit result for each possible move of the car ahead. So the look-up does not
# depend on that car's move, and only a bit shift has to wait for it.
_MOVES = np.array(
    [
        sum(_move(manner, speed, tailgated, gap + ahead) << 4 * ahead for ahead in range(SPEEDS))
        for manner, speed, tailgated, gap in np.ndindex(3, SPEEDS, 2, SPEEDS)
    ]
)
# For each (cell behind taken, gap), a mask of the choices whose moves no earlier choice has.
DISTINCT_CHOICES = np.array(
    [
        [moves not in by_choice[:choice] for choice, moves in enumerate(by_choice)]
        for by_choice in _MOVES.reshape(3 * SPEEDS, -1).T.tolist()
    ]
)


@inlined
def _move_cars(roads: OpenRoads, road: int, scratch: OpenRoadScratch) -> None:
    front, count, move = roads.front[road], roads.on_road[road], scratch.move
    position, last_move = roads.position[road, front:], roads.last_move[road, front:]
    ahead, behind = roads.position[road, front - 1 :], roads.position[road, front + 1 :]
    for car in range(whole_vectors(count)):
        tailgated = i32(position[car] - behind[car]) == 1
        gap = min(i32(ahead[car] - position[car] - 1), i32(TOP_SPEED))
        scratch.situation[car] = (scratch.choice[car] * 2 + tailgated) * SPEEDS + gap
    cells = 0
    for car in range(count):
        cells = (_MOVES[u64(scratch.situation[car])] >> 4 * cells) & 15
        move[car] = cells
    moved = stood = changes = i32(0)
    change = roads.change[road, front:]
    for car in range(whole_vectors(count)):
        present = i32(car) < i32(count)
        own, before = move[car], last_move[car]
        own = own if present else i32(0)
        difference = i32(abs(i32(own - before))) if present else i32(0)
        position[car] += own
        change[car], last_move[car] = difference, own
        moved, changes = i32(moved + own), i32(changes + difference)
        stood = i32(stood + (present & (own == 0)))
    tally = roads.tally[road]
    tally[MOVERS], tally[CELLS_MOVED] = count, moved
    tally[STOOD], tally[SPEED_CHANGES] = stood, changes


@kernel
def _shift(values: Array, source: int, target: int, count: int) -> None:
    for index in range(u64(count)):
        values[u64(target) + index] = values[u64(source) + index]


@inlined
def _leave(length: int, roads: OpenRoads, road: int) -> None:
    holder_car, holder_slot = roads.holder_car[road], roads.holder_slot[road]
    tally, front, gone = roads.tally[road], roads.front[road], 0
    while roads.position[road, front + gone] >= length:
        time_trip(tally, roads.entered_at[road, front + gone], roads.step[road])
        gone += 1
    tally[JUST_LEFT] = gone
    tally[DEPARTED] += gone
    roads.front[road] += gone
    roads.on_road[road] -= gone
    holders, freed = roads.holders[road], 0
    while freed < holders and holder_car[freed] < gone:
        roads.slot_taken[road, holder_slot[freed]] = False
        freed += 1
    roads.holders[road] = holders - freed
    for holder in range(u64(holders - freed)):
        holder_car[holder] = holder_car[holder + u64(freed)] - gone
        holder_slot[holder] = holder_slot[holder + u64(freed)]


@inlined
def _enter(rules: OpenRoadRules, roads: OpenRoads, road: int) -> None:
    count, step, holders = roads.on_road[road], roads.step[road], roads.holders[road]
    place = roads.front[road] + count
    roads.position[road, place], roads.entered_at[road, place] = 0, step
    roads.last_move[road, place], roads.change[road, place] = USUAL_SPEED, 0
    roads.on_road[road] += 1
    if uniform(salt(roads.key[road], step), _ENTRY_DRAW) < f32(rules.p_controlled):
        slot = take_slot(roads.slot_taken[road], roads.tally[road])
        if slot != NO_SLOT:
            roads.holder_car[road, holders], roads.holder_slot[road, holders] = count, slot
            roads.holders[road] += 1


@inlined
def advance(rules: OpenRoadRules, roads: OpenRoads, road: int, scratch: OpenRoadScratch) -> None:
    """Move the cars as `scratch.choice` says; then let cars leave and enter."""
    _move_cars(roads, road, scratch)
    _leave(rules.length, roads, road)
    position, front, count = roads.position[road], roads.front[road], roads.on_road[road]
    if front + count + VECTOR + 2 > len(position):
        _shift(position, front, FIRST_PLACE, count)
        _shift(roads.last_move[road], front, FIRST_PLACE, count)
        _shift(roads.change[road], front, FIRST_PLACE, count)
        _shift(roads.entered_at[road], front, FIRST_PLACE, count)
        roads.front[road] = front = FIRST_PLACE
    position[front - 1] = FAR
    if position[front + count - 1] > 0:  # The first cell is empty (section III-A).
        _enter(rules, roads, road)
    position[front + roads.on_road[road]] = -FAR
    roads.step[road] += 1
