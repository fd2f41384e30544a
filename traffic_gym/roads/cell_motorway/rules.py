"""Two periodic lanes with keep-right lane changes and VDR random slowdown (Malerczyk et al.)."""

from typing import NamedTuple

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import i32, inlined, kernel
from traffic_gym.engine.compiler.noise import salt, uniform
from traffic_gym.roads.cell_motorway.cells import beside, fill, first_of, taken, wipe

TOP_SPEED = 7
RIGHT_LANE = 0
KEEP, GO_LEFT, GO_RIGHT, HUMAN = 0, 1, 2, 3
ROOM_AHEAD_LEFT, ROOM_BEHIND_LEFT, ROOM_BEHIND_RIGHT = 3, 4, 3
PATIENCE = 4  # Failed starts after which a driver pulls away as readily as a moving one.


class Motorways(NamedTuple):
    """Arrays of shape (road,) or (road, car)."""

    key: Array
    step: Array
    position: Array
    lane: Array
    speed: Array
    failed_starts: Array
    v_max: Array
    p: Array
    p0: Array
    p_change: Array
    agent_car: Array  # (road, agent): the car that each action drives.


class MotorwayScratch(NamedTuple):
    steering: Array  # Each car's KEEP, GO_LEFT, GO_RIGHT or HUMAN.
    cap: Array  # Each car's desired speed.
    cells: Array  # See `cells`.
    at: Array  # Each car's place there.
    gap: Array
    other_lane: Array  # A bit for each cell, from ROOM_BEHIND_LEFT behind the car on.
    observed: Array  # (agent, feature): before they are scaled.


@inlined
def _is_empty(other_lane: int, first: int, count: int) -> bool:
    """Whether `count` cells are, from the one that lies `first` ahead of the car."""
    return i32(i32(other_lane >> i32(ROOM_BEHIND_LEFT + first)) & i32((i32(1) << count) - 1)) == 0


@kernel
def advance(length: int, roads: Motorways, road: int, scratch: MotorwayScratch) -> None:
    """One step of one road, given every car's steering and speed cap in `scratch`."""
    position, lane, speed = roads.position[road], roads.lane[road], roads.speed[road]
    v_max, failed_starts = roads.v_max[road], roads.failed_starts[road]
    p, p0, p_change = roads.p[road], roads.p0[road], roads.p_change[road]
    steering, cells, at, gap = scratch.steering, scratch.cells, scratch.at, scratch.gap
    cars = len(position)
    noise = salt(roads.key[road], roads.step[road])
    roads.step[road] += 1

    # Look-ups stand in loops of their own, which leaves the rules free to vectorise.
    fill(cells, length, lane, position, speed, at)
    for car in range(cars):
        gap[car] = first_of(taken(cells, at[car] + 1))
        scratch.other_lane[car] = taken(cells, beside(cells, at[car], lane[car]) - ROOM_BEHIND_LEFT)
    wipe(cells, at)
    for car in range(cars):
        desired, other = min(i32(speed[car] + 1), i32(v_max[car])), scratch.other_lane[car]
        room_left = _is_empty(other, -ROOM_BEHIND_LEFT, ROOM_BEHIND_LEFT + 1 + ROOM_AHEAD_LEFT)
        room_right = _is_empty(other, -ROOM_BEHIND_RIGHT, i32(ROOM_BEHIND_RIGHT + 1 + desired))
        on_right = lane[car] == RIGHT_LANE
        willing = (steering[car] == HUMAN) & (uniform(noise, 2 * car) < p_change[car])
        chooses = willing & ((gap[car] < desired) & room_left if on_right else room_right)
        steers = steering[car] == (GO_LEFT if on_right else GO_RIGHT)
        lane[car] ^= chooses | (steers & _is_empty(other, 0, 1))

    fill(cells, length, lane, position, speed, at)
    for car in range(cars):
        gap[car] = first_of(taken(cells, at[car] + 1))
    wipe(cells, at)
    for car in range(cars):
        allowed = min(
            min(i32(speed[car] + 1), i32(v_max[car])), min(i32(scratch.cap[car]), gap[car])
        )
        standing, failures = speed[car] == 0, failed_starts[car]
        cruising_p, starting_p = p[car], p0[car]
        chance = starting_p if standing & (failures < PATIENCE) else cruising_p
        slows = (steering[car] == HUMAN) & (allowed > 0) & (uniform(noise, 2 * car + 1) < chance)
        move = i32(allowed - slows)
        failed = min(i32(failures + (standing & slows)), i32(PATIENCE))
        failed_starts[car], speed[car] = i32(0) if move > 0 else failed, move
        cell = i32(position[car] + move)
        position[car] = i32(cell - length) if cell >= i32(length) else cell
