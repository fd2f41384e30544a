"""The Motorway task's compiled start, action, observation and reward."""

from typing import NamedTuple

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiling.jit import f32, inlined, kernel, u64
from traffic_gym.engine.compiling.measures import (
    FIRST_OWN_METRIC,
    FLOW,
    MEAN_SPEED,
    REWARD,
    STOPPED,
)
from traffic_gym.engine.compiling.noise import between, pick_sorted, salt
from traffic_gym.engine.compiling.scaling import put
from traffic_gym.roads.cell_motorway import cell_bits
from traffic_gym.roads.cell_motorway.cell_bits import (
    AHEAD,
    BEHIND,
    gap_ahead,
    gap_behind,
    is_taken,
    window,
)
from traffic_gym.roads.cell_motorway.rules import (
    HUMAN,
    TOP_SPEED,
    Motorways,
    MotorwayScratch,
    advance,
)

SPEEDS = TOP_SPEED + 1
SPEED_RATIO = FIRST_OWN_METRIC
_LANES, _CELLS = range(2)  # The rows of the scratch's `picked`.


class MotorwaySetup(NamedTuple):
    length: int
    scales: Array
    v_max_cumulative: Array  # The chance of a top speed of at most 0, 1, ..., TOP_SPEED.
    p: tuple[float, float]
    p0: tuple[float, float]
    p_change: tuple[float, float]
    obeys: bool = True


@kernel
def _line_up(length: int, noise: int, position: Array, speed: Array) -> None:
    """Space one lane's cars at random, each with a gap of at least its speed."""
    cars = len(position)
    spare = length - cars
    for car in range(cars):
        spare -= speed[car]
    car = 0
    while spare < 0:  # Too full: take speed from the cars in turn.
        if speed[car] > 0:
            speed[car] -= 1
            spare += 1
        car = (car + 1) % cars
    position[0] = -1
    pick_sorted(salt(noise, 0), spare + cars - 1, position[1:])
    offset = 1 + int(between(noise, 1, 0, length))
    for car in range(cars):
        position[car] = (position[car] + offset) % length
        offset += speed[car]


@kernel
def start(
    setup: MotorwaySetup, roads: Motorways, scratch: MotorwayScratch, first: int, last: int
) -> None:
    cars = roads.position.shape[1]
    on_right = (cars + 1) // 2
    for road in range(first, last):
        key, position, speed = roads.key[road], roads.position[road], roads.speed[road]
        roads.step[road] = 0
        traits = salt(key, -2)
        for car in range(cars):
            draw, v_max = between(traits, 4 * car, 0, 1), 0
            for below in range(TOP_SPEED):
                v_max += draw >= setup.v_max_cumulative[below]
            roads.v_max[road, car] = speed[car] = v_max
            roads.p[road, car] = between(traits, 4 * car + 1, setup.p[0], setup.p[1])
            roads.p0[road, car] = between(traits, 4 * car + 2, setup.p0[0], setup.p0[1])
            low, high = setup.p_change
            roads.p_change[road, car] = between(traits, 4 * car + 3, low, high)
            roads.lane[road, car] = car >= on_right
            roads.failed_starts[road, car] = 0
        _line_up(setup.length, salt(key, -3), position[:on_right], speed[:on_right])
        if cars > 1:
            _line_up(setup.length, salt(key, -4), position[on_right:], speed[on_right:])
        pick_sorted(salt(key, -5), cars, roads.agent_car[road])


@kernel
def _map_cars(length: int, roads: Motorways, road: int, scratch: MotorwayScratch) -> int:
    """Fill `taken` and `speed_at`; list the standing cars in `picked` and return their number."""
    position, lane, speed = roads.position[road], roads.lane[road], roads.speed[road]
    cell_bits.fill(scratch.taken, length, lane, position, len(position))
    standing = u64(0)
    for car in range(len(position)):
        scratch.speed_at[u64(lane[car]), u64(position[car])] = speed[car]
        scratch.picked[_LANES, standing], scratch.picked[_CELLS, standing] = (
            lane[car],
            position[car],
        )
        standing += u64(speed[car] == 0)
    return int(standing)


@inlined
def _unmap_cars(length: int, roads: Motorways, road: int, scratch: MotorwayScratch) -> None:
    position = roads.position[road]
    cell_bits.wipe(scratch.taken, length, roads.lane[road], position, len(position))


@inlined
def _speed_at(scratch: MotorwayScratch, length: int, lane: int, cell: int) -> int:
    if length <= AHEAD:  # Only then can a view go round more than once.
        cell %= length
    cell += length if cell < 0 else 0
    cell -= length if cell >= length else 0
    return scratch.speed_at[u64(lane), u64(cell)]


@kernel
def _observe(
    setup: MotorwaySetup, roads: Motorways, road: int, scratch: MotorwayScratch, out: Array
) -> None:
    length, scales = setup.length, setup.scales
    standing = _map_cars(length, roads, road, scratch)
    cell_bits.fill(
        scratch.standing, length, scratch.picked[_LANES], scratch.picked[_CELLS], standing
    )
    for agent in range(len(out)):
        row, car = out[agent], u64(roads.agent_car[road, agent])
        cell, own_lane = roads.position[road, car], roads.lane[road, car]
        column = put(row, scales, 0, roads.speed[road, car])
        column = put(row, scales, column, roads.v_max[road, car])
        column = put(row, scales, column, own_lane)
        beside = window(scratch.taken, 1 - own_lane, cell)
        column = put(row, scales, column, not is_taken(beside, 0))
        for side in range(2):
            lane = own_lane ^ side
            cells, stopped = window(scratch.taken, lane, cell), window(scratch.standing, lane, cell)
            ahead, behind = gap_ahead(cells), gap_behind(cells)
            leader = _speed_at(scratch, length, lane, cell + min(ahead + 1, AHEAD))
            follower = _speed_at(scratch, length, lane, cell - behind - 1)
            column = put(row, scales, column, ahead)
            column = put(row, scales, column, max(leader, TOP_SPEED * (ahead == AHEAD)))
            column = put(row, scales, column, behind)
            column = put(row, scales, column, follower * (behind < BEHIND))
            column = put(row, scales, column, cell_bits.count_ahead(stopped))
            column = put(row, scales, column, gap_ahead(stopped) + 1)
    _unmap_cars(length, roads, road, scratch)
    cell_bits.wipe(
        scratch.standing, length, scratch.picked[_LANES], scratch.picked[_CELLS], standing
    )


@kernel
def step(
    setup: MotorwaySetup,
    roads: Motorways,
    scratch: MotorwayScratch,
    first: int,
    last: int,
    moving: bool,
    actions: Array,
    observations: Array,
    measures: Array,
) -> None:
    cars, agents = roads.position.shape[1], actions.shape[1]
    for road in range(first, last):
        if moving:
            for car in range(cars):
                scratch.steering[car], scratch.cap[car] = HUMAN, TOP_SPEED
            for agent in range(agents * setup.obeys):
                driven, action = u64(roads.agent_car[road, agent]), actions[road, agent]
                scratch.steering[driven], scratch.cap[driven] = action // SPEEDS, action % SPEEDS
            advance(setup.length, roads, road, scratch)
        if agents:
            _observe(setup, roads, road, scratch, observations[road])
        speed, v_max = roads.speed[road], roads.v_max[road]
        total = stopped = ratio = 0
        for car in range(cars):
            total += speed[car]
            stopped += speed[car] == 0
            # 420 is a multiple of every top speed, so the sum is exact in any order.
            ratio += int(f32(speed[car] * 420) / f32(v_max[car]))
        measures[REWARD, road] = total / (cars * TOP_SPEED)
        measures[FLOW, road] = total / setup.length
        measures[MEAN_SPEED, road] = total / cars
        measures[STOPPED, road] = stopped / cars
        measures[SPEED_RATIO, road] = ratio / (420 * cars)


@kernel
def local_rewards(length: int, roads: Motorways, scratch: MotorwayScratch, out: Array) -> None:
    """The mean speed of the cars, on both lanes, beside a car or in its view behind."""
    for road in range(len(out)):
        _map_cars(length, roads, road, scratch)
        for agent in range(out.shape[1]):
            cell = roads.position[road, roads.agent_car[road, agent]]
            total = cars = 0
            for lane in range(2):
                cells = window(scratch.taken, lane, cell)
                for back in range(min(BEHIND + 1, length)):
                    present = is_taken(cells, -back)
                    total += present * _speed_at(scratch, length, lane, cell - back)
                    cars += present
            out[road, agent] = total / (cars * TOP_SPEED)
        _unmap_cars(length, roads, road, scratch)
