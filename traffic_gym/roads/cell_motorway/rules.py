"""Two periodic lanes with keep-right lane changes and VDR random slowdown (Malerczyk et al.)."""

from typing import NamedTuple

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiling.jit import kernel
from traffic_gym.engine.compiling.noise import salt, uniform
from traffic_gym.roads.cell_motorway import cell_bits
from traffic_gym.roads.cell_motorway.cell_bits import gap_ahead, gap_behind, is_taken, window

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
    own_cells: Array
    other_cells: Array
    taken: Array  # Rows of cell_bits, all zero between uses.
    # For the observer:
    standing: Array
    speed_at: Array  # (lane, cell), valid only where a car stands.
    picked: Array  # (2, car): a list of cars' lanes and cells.


@kernel
def advance(length: int, roads: Motorways, road: int, scratch: MotorwayScratch) -> None:
    """One step of one road, given every car's steering and speed cap in `scratch`."""
    position, lane, speed = roads.position[road], roads.lane[road], roads.speed[road]
    v_max, failed_starts = roads.v_max[road], roads.failed_starts[road]
    p, p0, p_change = roads.p[road], roads.p0[road], roads.p_change[road]
    steering, taken = scratch.steering, scratch.taken
    own, other = scratch.own_cells, scratch.other_cells
    cars = len(position)
    noise = salt(roads.key[road], roads.step[road])
    roads.step[road] += 1

    # Look-ups stand in loops of their own, which leaves the rules free to vectorise.
    cell_bits.fill(taken, length, lane, position, cars)
    for car in range(cars):
        own[car] = window(taken, lane[car], position[car])
        other[car] = window(taken, 1 - lane[car], position[car])
    cell_bits.wipe(taken, length, lane, position, cars)
    for car in range(cars):
        desired = min(speed[car] + 1, v_max[car])
        ahead, behind = gap_ahead(other[car]), gap_behind(other[car])
        held_up = gap_ahead(own[car]) < desired
        overtakes = held_up & (ahead >= ROOM_AHEAD_LEFT) & (behind >= ROOM_BEHIND_LEFT)
        returns = (ahead >= desired) & (behind >= ROOM_BEHIND_RIGHT)
        on_right = lane[car] == RIGHT_LANE
        willing = (steering[car] == HUMAN) & (uniform(noise, 2 * car) < p_change[car])
        chooses = willing & (overtakes if on_right else returns)
        steers = steering[car] == (GO_LEFT if on_right else GO_RIGHT)
        lane[car] ^= (chooses | steers) & (not is_taken(other[car], 0))

    cell_bits.fill(taken, length, lane, position, cars)
    for car in range(cars):
        own[car] = window(taken, lane[car], position[car])
    cell_bits.wipe(taken, length, lane, position, cars)
    for car in range(cars):
        allowed = min(speed[car] + 1, v_max[car], scratch.cap[car], gap_ahead(own[car]))
        standing, failures = speed[car] == 0, failed_starts[car]
        cruising_p, starting_p = p[car], p0[car]
        chance = starting_p if standing & (failures < PATIENCE) else cruising_p
        slows = (steering[car] == HUMAN) & (allowed > 0) & (uniform(noise, 2 * car + 1) < chance)
        move = allowed - slows
        failed_starts[car] = 0 if move > 0 else min(failures + (standing & slows), PATIENCE)
        speed[car] = move
        cell = position[car] + move
        position[car] = cell - length if cell >= length else cell
