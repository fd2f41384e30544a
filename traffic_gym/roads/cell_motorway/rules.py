"""Two periodic lanes with keep-right lane changes and VDR random slowdown (Malerczyk et al.)."""

from typing import NamedTuple

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import i32, inlined, kernel
from traffic_gym.engine.compiler.noise import salt, uniform
from traffic_gym.roads.cell_motorway.cells import adjacent, clear, fill, gap_in, occupancy

TOP_SPEED = 7
RIGHT_LANE = 0
KEEP, GO_LEFT, GO_RIGHT, HUMAN = 0, 1, 2, 3  # Steering. HUMAN leaves it to the paper's rule.
# The empty cells that a change to the left or the right needs (eqs. 7, 8 and 11; section 2.5).
ROOM_AHEAD_LEFT, ROOM_BEHIND_LEFT, ROOM_BEHIND_RIGHT = 3, 4, 3
PATIENCE = 4  # After this many failed starts, a driver's `p` replaces its `p0` (section 2.5).


class Motorways(NamedTuple):
    """The state of a batch of motorways, as arrays of shape (road,) or (road, car)."""

    key: Array  # The random seed of each road.
    step: Array
    position: Array
    lane: Array
    speed: Array
    failed_starts: Array
    v_max: Array
    p: Array  # The driver's chance to slow down at random.
    p0: Array  # Its chance to fail to start.
    p_change: Array  # Its chance to take a possible lane change.
    agent_car: Array  # (road, agent): the car that each action drives.


class MotorwayScratch(NamedTuple):
    steering: Array  # Each car's KEEP, GO_LEFT, GO_RIGHT or HUMAN.
    cap: Array  # Each car's desired speed.
    cells: Array  # The occupancy grid of `cells.py`.
    at: Array  # Each car's index in the grid.
    gap: Array
    other_lane: Array  # Each car's bit mask of the other lane, from ROOM_BEHIND_LEFT cells back.
    observed: Array  # (agent, feature): the observations, before scaling.


@inlined
def _is_empty(other_lane: int, first: int, count: int) -> bool:
    """Return whether `count` cells of the other lane are empty, from `first` ahead of the car."""
    return i32(i32(other_lane >> i32(ROOM_BEHIND_LEFT + first)) & i32((i32(1) << count) - 1)) == 0


@kernel
def advance(length: int, roads: Motorways, road: int, scratch: MotorwayScratch) -> None:
    """Change lanes, then move the cars of one road, under the steering and caps in `scratch`."""
    position, lane, speed = roads.position[road], roads.lane[road], roads.speed[road]
    v_max, failed_starts = roads.v_max[road], roads.failed_starts[road]
    p, p0, p_change = roads.p[road], roads.p0[road], roads.p_change[road]
    steering, cells, at, gap = scratch.steering, scratch.cells, scratch.at, scratch.gap
    cars = len(position)
    noise = salt(roads.key[road], roads.step[road])
    roads.step[road] += 1

    # Grid look-ups have loops of their own, so that the loops with the rules can be vectorised.
    fill(cells, length, lane, position, speed, at)
    for car in range(cars):
        gap[car] = gap_in(occupancy(cells, at[car] + 1))
        neighbour = adjacent(cells, at[car], lane[car])
        scratch.other_lane[car] = occupancy(cells, neighbour - ROOM_BEHIND_LEFT)
    clear(cells, at)
    for car in range(cars):  # Lane changes: eqs. 6-9 to the left, and 10-12 to the right.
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
        gap[car] = gap_in(occupancy(cells, at[car] + 1))
    clear(cells, at)
    for car in range(cars):
        accelerated = min(i32(speed[car] + 1), i32(v_max[car]))  # Eq. 1.
        allowed = min(accelerated, min(i32(scratch.cap[car]), gap[car]))  # Eq. 2.
        standing, failures = speed[car] == 0, failed_starts[car]
        cruising_p, starting_p = p[car], p0[car]
        chance = starting_p if standing & (failures < PATIENCE) else cruising_p  # Eq. 5.
        slows = (steering[car] == HUMAN) & (allowed > 0) & (uniform(noise, 2 * car + 1) < chance)
        move = i32(allowed - slows)  # Eq. 3.
        failed = min(i32(failures + (standing & slows)), i32(PATIENCE))
        failed_starts[car], speed[car] = i32(0) if move > 0 else failed, move
        cell = i32(position[car] + move)  # Eq. 4.
        position[car] = i32(cell - length) if cell >= i32(length) else cell
