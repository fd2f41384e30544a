"""The Motorway task's compiled start, action, observation and reward."""

from typing import NamedTuple

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import VECTOR, f32, i16, i32, inlined, kernel, u64
from traffic_gym.engine.compiler.noise import between, pick_sorted, salt
from traffic_gym.engine.compiler.outputs import (
    FIRST_OWN_METRIC,
    FLOW,
    MEAN_SPEED,
    REWARD,
    STOPPED,
)
from traffic_gym.engine.compiler.simd import (
    bits,
    cast,
    counting,
    load,
    ones,
    prefetch,
    store,
    summed,
    where,
)
from traffic_gym.roads.cell_motorway.cells import (
    AHEAD,
    BEHIND,
    adjacent,
    clear,
    fill,
    gap_behind,
    gap_in,
    view_ahead,
)
from traffic_gym.roads.cell_motorway.rules import (
    GO_LEFT,
    GO_RIGHT,
    HUMAN,
    TOP_SPEED,
    Motorways,
    MotorwayScratch,
    advance,
)

SPEEDS = TOP_SPEED + 1  # The number of speeds, 0 included.
_SPEED_RATIO = FIRST_OWN_METRIC
# The observation's columns. The last two each begin the six columns of one lane.
_SPEED, _V_MAX, _LANE, _BESIDE_FREE, _OWN_LANE, _OTHER_LANE = 0, 1, 2, 3, 4, 10
_GAP_AHEAD, _SPEED_AHEAD, _GAP_BEHIND, _SPEED_BEHIND, _STOPPED_AHEAD, _STOPPED_DISTANCE = range(6)


class MotorwaySetup(NamedTuple):
    length: int
    scales: Array  # Each feature's factor for scaling it to [-1, 1].
    v_max_cumulative: Array  # The chance of a top speed of at most 0, 1, ..., TOP_SPEED.
    p: tuple[float, float]  # This and the next two are the config's ranges, as (low, high).
    p0: tuple[float, float]
    p_change: tuple[float, float]
    obeys: bool = True  # If False, actions are ignored.


@kernel
def _place_lane(length: int, noise: int, position: Array, speed: Array) -> None:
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
        for car in range(cars):  # Each driver's parameters (Malerczyk et al., section 2.5).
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
        _place_lane(setup.length, salt(key, -3), position[:on_right], speed[:on_right])
        if cars > 1:
            _place_lane(setup.length, salt(key, -4), position[on_right:], speed[on_right:])
        pick_sorted(salt(key, -5), cars, roads.agent_car[road])


@kernel
def _observe(
    setup: MotorwaySetup, roads: Motorways, road: int, scratch: MotorwayScratch, out: Array
) -> None:
    """Write one road's observations. A car's 16 features are scaled as one vector."""
    cells, lane, speed = scratch.cells, roads.lane[road], roads.speed[road]
    fill(cells, setup.length, lane, roads.position[road], speed, scratch.at)
    for agent in range(len(out)):
        car, row = u64(roads.agent_car[road, agent]), scratch.observed[agent]
        own, other = scratch.at[car], adjacent(cells, scratch.at[car], lane[car])
        row[_SPEED], row[_V_MAX], row[_LANE] = speed[car], roads.v_max[road, car], lane[car]
        row[_BESIDE_FREE] = cells[u64(other)] == 0
        _observe_lane(cells, own, row[_OWN_LANE:])
        _observe_lane(cells, other, row[_OTHER_LANE:])
        prefetch(out, out.size + agent * VECTOR)
    clear(cells, scratch.at)
    for agent in range(len(out)):
        numbers = max(load(scratch.observed[agent], 0), 0)
        store(out[agent], 0, cast(numbers, f32) * load(setup.scales, 0) - 1)


@inlined
def _observe_lane(cells: Array, place: int, row: Array) -> None:
    """Write the columns of one lane, without branches, which the CPU would often mispredict."""
    cars, standing = view_ahead(cells, place)
    ahead, behind = gap_in(cars), gap_behind(cells, place)
    leader, follower = cells[u64(place + ahead + 1)], cells[u64(place - min(behind + 1, BEHIND))]
    row[_GAP_AHEAD], row[_SPEED_AHEAD] = ahead, where(ahead < AHEAD, leader - 1, TOP_SPEED)
    row[_GAP_BEHIND], row[_SPEED_BEHIND] = behind, follower - 1  # -1 if none, later raised to 0.
    row[_STOPPED_AHEAD], row[_STOPPED_DISTANCE] = ones(standing), gap_in(standing) + 1


@inlined
def _prefetch_next_road(roads: Motorways, road: int) -> None:
    """Prefetch the next road's cars, since a large batch does not fit the cache."""
    cars = roads.position.shape[1]
    for at in range(cars, 2 * cars, VECTOR):
        prefetch(roads.position[road], at)
        prefetch(roads.p[road], at)
        prefetch(roads.p0[road], at)
        prefetch(roads.p_change[road], at)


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
                scratch.steering[driven], scratch.cap[driven] = divmod(u64(action), u64(SPEEDS))
            advance(setup.length, roads, road, scratch)
            _prefetch_next_road(roads, road)
        if agents:
            _observe(setup, roads, road, scratch, observations[road])
        speed, v_max = roads.speed[road], roads.v_max[road]
        total = stopped = ratio = 0
        for car in range(cars):
            total += speed[car]
            stopped += speed[car] == 0
            # 420 is a multiple of every top speed, so the sum is exact in any order.
            ratio += i32(f32(speed[car]) * f32(420) / f32(v_max[car]))
        measures[REWARD, road] = total / (cars * TOP_SPEED)
        measures[FLOW, road] = total / setup.length
        measures[MEAN_SPEED, road] = total / cars
        measures[STOPPED, road] = stopped / cars
        measures[_SPEED_RATIO, road] = ratio / (420 * cars)


@kernel
def local_rewards(length: int, roads: Motorways, scratch: MotorwayScratch, out: Array) -> None:
    """Reward each agent by the mean speed in both lanes, from its cell to BEHIND cells back."""
    counted = counting() > BEHIND - length  # On a short road, no cell may count twice.
    for road in range(len(out)):
        cells, at, lane, rewards = scratch.cells, scratch.at, roads.lane[road], out[road]
        fill(cells, length, lane, roads.position[road], roads.speed[road], at)
        driven = roads.agent_car[road]
        for agent in range(len(driven)):
            car = u64(driven[agent])
            own, other = at[car], adjacent(cells, at[car], lane[car])
            here, there = load(cells, own - BEHIND), load(cells, other - BEHIND)
            total, beside = cells[u64(own)] + cells[u64(other)], cells[u64(other)] != 0
            total += summed(where(counted, cast(here + there, i16), 0))
            cars = ones(bits(counted & (here != 0))) + ones(bits(counted & (there != 0)))
            cars += 1 + beside
            rewards[agent] = (total - cars) / (cars * TOP_SPEED)
        clear(cells, at)


@kernel
def action_masks(
    length: int, roads: Motorways, scratch: MotorwayScratch, steps: int, table: Array, out: Array
) -> None:
    """Give each agent the mask in `table` for the turn and speed that it can make within `steps`.

    A mask is copied as three words, one for each steering, whose bytes are the speeds' flags.
    """
    for road in range(len(out)):
        cells, at, lane, speed = scratch.cells, scratch.at, roads.lane[road], roads.speed[road]
        fill(cells, length, lane, roads.position[road], speed, at)
        driven, v_max, words = roads.agent_car[road], roads.v_max[road], out[road]
        for agent in range(len(driven)):
            car = u64(driven[agent])
            can_turn = (cells[u64(adjacent(cells, at[car], lane[car]))] == 0) | (steps > 1)
            turn = can_turn * (GO_LEFT + lane[car] * (GO_RIGHT - GO_LEFT))  # Or KEEP, which is 0.
            first = 3 * (turn * SPEEDS + min(speed[car] + steps, v_max[car]))
            for steering in range(3):
                words[u64(3 * agent + steering)] = table[u64(first + steering)]
        clear(cells, at)
