"""One open lane, updated front to back, with the six running types of Yamamoto et al."""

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
PLAIN, BOUNDARY, CLOSING_UP = 0, 1, 2
SPEEDS = TOP_SPEED + 1
FIRST_PLACE = 1
FAR = 2**29  # The distance of the stand-ins ahead of the first car and behind the last.

# Each type's manner and its fluctuation k: the speed falls or rises by 1 with chance k/16 each.
RUNNING_TYPES = {
    "nb-nf": (PLAIN, 0),
    "nb-f": (PLAIN, 8),
    "b-nf": (BOUNDARY, 0),
    "b-f": (BOUNDARY, 8),
    "b-nf-a": (CLOSING_UP, 0),
    "b-f-a": (CLOSING_UP, 8),
}

# Its own columns of `tally`: the last step's changes of speed, and all cars that have left.
TALLIES = FIRST_OWN_TALLY + 2
SPEED_CHANGES, LEFT = range(FIRST_OWN_TALLY, TALLIES)

_ENTRY_DRAW = -1


class OpenRoadRules(NamedTuple):
    length: int
    manner: int
    fluctuation: float
    p_controlled: float


class OpenRoads(NamedTuple):
    """Arrays of shape (road,), (road, place) or (road, slot).

    The `on_road` cars fill the places from `front` on, front to back, between two stand-ins.
    Cars never overtake, so the i-th has the id tally[LEFT] + i, and controlled cars leave in
    the order in which they came.
    """

    key: Array
    step: Array
    front: Array
    on_road: Array
    position: Array
    last_move: Array
    change: Array  # By how much the last move differed from the one before.
    entered_at: Array
    holders: Array  # How many cars hold a slot.
    holder_car: Array  # Those cars, front to back, counted from the front car.
    holder_slot: Array
    slot_taken: Array
    tally: Array


class OpenRoadScratch(NamedTuple):
    """One number a car."""

    choice: Array  # manner * SPEEDS + speed
    situation: Array  # Its row in the table of moves.
    move: Array


def places_needed(length: int) -> int:
    """Spare places let the list of cars slide along instead of being shifted in every step."""
    return length + length // 4 + VECTOR + 4


@inlined
def jitter(draw: float, sixteenths: float) -> int:
    """-1 or +1, each with a chance of `sixteenths` in 16, else 0; from a uniform draw."""
    chance = f32(sixteenths / 16)
    return i32(draw >= f32(1) - chance) - i32(draw < chance)


@inlined
def draw_speed(noise: int, car_id: int, fluctuation: float) -> int:
    steady = USUAL_SPEED + jitter(uniform(noise, 2 * car_id), 1)
    return steady + jitter(uniform(noise, 2 * car_id + 1), fluctuation)


@inlined
def draw(rules: OpenRoadRules, roads: OpenRoads, road: int, choice: Array) -> None:
    """Give every car the background's choice. The caller may replace some before `advance`."""
    noise, first_id = salt(roads.key[road], roads.step[road]), roads.tally[road, LEFT]
    for car in range(whole_vectors(roads.on_road[road])):
        choice[car] = rules.manner * SPEEDS + draw_speed(noise, first_id + car, rules.fluctuation)


def _move(manner: int, speed: int, pressed: int, gap: int) -> int:
    if manner == PLAIN:
        return min(speed, gap)
    if gap == 1 and speed >= 1:
        return 1 if manner == CLOSING_UP else 0
    if pressed and gap >= 2:
        speed = min(speed + 1, TOP_SPEED)
    return max(gap - 1, 0) if speed > gap else speed


# The rule as a table by (choice, cell behind taken, gap before the car ahead moved), with four
# bits for each move of that car. A car then waits for the one ahead through a single shift.
_MOVES = np.array(
    [
        sum(_move(manner, speed, pressed, gap + ahead) << 4 * ahead for ahead in range(SPEEDS))
        for manner, speed, pressed, gap in np.ndindex(3, SPEEDS, 2, SPEEDS)
    ]
)


@inlined
def _drive(roads: OpenRoads, road: int, scratch: OpenRoadScratch) -> None:
    front, count, move = roads.front[road], roads.on_road[road], scratch.move
    position, last_move = roads.position[road, front:], roads.last_move[road, front:]
    ahead, behind = roads.position[road, front - 1 :], roads.position[road, front + 1 :]
    for car in range(whole_vectors(count)):
        pressed = i32(position[car] - behind[car]) == 1
        gap = min(i32(ahead[car] - position[car] - 1), i32(TOP_SPEED))
        scratch.situation[car] = (scratch.choice[car] * 2 + pressed) * SPEEDS + gap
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
    tally, holder_car, holder_slot = (
        roads.tally[road],
        roads.holder_car[road],
        roads.holder_slot[road],
    )
    front, gone = roads.front[road], 0
    while roads.position[road, front + gone] >= length:
        time_trip(tally, roads.entered_at[road, front + gone], roads.step[road])
        gone += 1
    tally[JUST_LEFT] = gone
    tally[LEFT] += gone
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
    _drive(roads, road, scratch)
    _leave(rules.length, roads, road)
    position, front, count = roads.position[road], roads.front[road], roads.on_road[road]
    if front + count + VECTOR + 2 > len(position):
        _shift(position, front, FIRST_PLACE, count)
        _shift(roads.last_move[road], front, FIRST_PLACE, count)
        _shift(roads.change[road], front, FIRST_PLACE, count)
        _shift(roads.entered_at[road], front, FIRST_PLACE, count)
        roads.front[road] = front = FIRST_PLACE
    position[front - 1] = FAR
    if position[front + count - 1] > 0:
        _enter(rules, roads, road)
    position[front + roads.on_road[road]] = -FAR
    roads.step[road] += 1
