"""The ring tasks' compiled start, action, observation and reward."""

from typing import NamedTuple

from traffic_gym.roads.jit import Array, i32, kernel, u64
from traffic_gym.roads.noise import pick_sorted, salt
from traffic_gym.roads.ring import Rings, RingRules, RingScratch, accelerate, advance, measure_gaps
from traffic_gym.roads.scaling import put

SPREAD, PLATOON, RANDOM, EVEN, QUEUE = range(5)
SECTION_VIEW = 20
SPEED_SUM, STOPPED, SECTION_SLOWEST, SECTION_CARS = range(4)
TALLIES = 4


class RingSetup(NamedTuple):
    rules: RingRules
    scales: Array
    depth: int  # Of sharing, among connected cars.
    background_depth: int
    all_connected: bool
    cars_seen: int
    gap_view: int
    broadcast: bool
    section: bool
    placement: int
    start: int
    start_gap: int
    start_speed: int
    warmup: int


@kernel
def _tally(setup: RingSetup, rings: Rings, block: int, tally: Array) -> None:
    speed, position = rings.speed[block], rings.position[block]
    cars, width = speed.shape
    total, stopped = tally[SPEED_SUM], tally[STOPPED]
    slowest, inside = tally[SECTION_SLOWEST], tally[SECTION_CARS]
    noisy_from, v_max = i32(setup.rules.noisy_from), i32(setup.rules.v_max)
    for ring in range(width):
        total[ring], stopped[ring], slowest[ring], inside[ring] = 0, 0, v_max, 0
    for car in range(cars):
        for ring in range(width):
            total[ring] += speed[car, ring]
            stopped[ring] += speed[car, ring] == 0
        if setup.section:
            for ring in range(width):
                within, own = position[car, ring] >= noisy_from, speed[car, ring]
                inside[ring] += within
                slowest[ring] = min(slowest[ring], own if within else v_max)


@kernel
def cruise(
    setup: RingSetup, rings: Rings, scratch: RingScratch, block: int, steps: int, distance: Array
) -> None:
    """Let all cars drive the road's own rule, adding the cells they cover to `distance`."""
    for _ in range(steps):
        accelerate(setup.rules, rings, block, scratch)
        advance(setup.rules, rings, block, scratch, setup.background_depth)
        for car in range(rings.speed.shape[1]):
            for ring in range(len(distance)):
                distance[ring] += rings.speed[block, car, ring]


@kernel
def start(setup: RingSetup, rings: Rings, scratch: RingScratch, first: int, last: int) -> None:
    _, cars, width = rings.position.shape
    agents, length = rings.agent_car.shape[1], setup.rules.length
    for block in range(first, last):
        for ring in range(width):
            key = rings.key[block, ring]
            position, agent_car = rings.position[block, :, ring], rings.agent_car[block, :, ring]
            rings.step[block, ring] = 0
            for car in range(cars):
                spaced = car * length // cars if setup.start == EVEN else 0
                position[car] = car * (setup.start_gap + 1) if setup.start == QUEUE else spaced
                rings.speed[block, car, ring] = setup.start_speed
                rings.connected[block, car, ring] = setup.all_connected
            if setup.start == RANDOM:
                pick_sorted(salt(key, -2), length, position)
            for agent in range(agents):
                agent_car[agent] = agent * cars // agents if setup.placement == SPREAD else agent
            if setup.placement == RANDOM:
                pick_sorted(salt(key, -3), cars, agent_car)
            for agent in range(agents):
                rings.connected[block, agent_car[agent], ring] = 1
        measure_gaps(setup.rules, rings, block)
        cruise(setup, rings, scratch, block, setup.warmup, rings.step[block, :0])


@kernel
def _find_stopped(rules: RingRules, rings: Rings, block: int, distance: Array) -> None:
    """Each car's distance to the nearest stopped car ahead; the ring's length if there is none."""
    speed, gap, length = rings.speed[block], rings.gap[block], i32(rules.length)
    cars, width = speed.shape
    for ring in range(width):
        distance[0, ring] = length
    for _ in range(2):  # The second lap carries the answer across the end of the list.
        for car in range(cars - 1, -1, -1):
            ahead = car + 1 if car + 1 < cars else 0
            own, further = distance[car], distance[ahead]
            for ring in range(width):
                beyond = further[ring]
                beyond = i32(0) if speed[ahead, ring] == 0 else beyond
                own[ring] = min(i32(gap[car, ring] + 1 + beyond), length)


@kernel
def _observe(setup: RingSetup, rings: Rings, block: int, scratch: RingScratch, out: Array) -> None:
    speed, gap, connected = rings.speed[block], rings.gap[block], rings.connected[block]
    cars, scales, tally = len(speed), setup.scales, scratch.tally
    view, noisy_from = i32(setup.gap_view), setup.rules.noisy_from
    to_stopped = scratch.limit
    if setup.broadcast:
        _find_stopped(setup.rules, rings, block, to_stopped)
    for ring in range(out.shape[0]):
        for agent in range(out.shape[1]):
            row, car = out[ring, agent], u64(rings.agent_car[block, agent, ring])
            behind = (car if car else u64(cars)) - u64(1)
            column = put(row, scales, 0, speed[car, ring])
            column = put(row, scales, column, min(gap[car, ring], view))
            ahead = car
            for _ in range(setup.cars_seen):
                ahead = ahead + u64(1) if ahead + u64(1) < u64(cars) else u64(0)
                column = put(row, scales, column, speed[ahead, ring])
                column = put(row, scales, column, min(gap[ahead, ring], view))
                column = put(row, scales, column, connected[ahead, ring])
            column = put(row, scales, column, speed[behind, ring])
            column = put(row, scales, column, min(gap[behind, ring], view))
            if setup.broadcast:
                column = put(row, scales, column, to_stopped[car, ring])
                column = put(row, scales, column, tally[STOPPED, ring])
                column = put(row, scales, column, tally[SPEED_SUM, ring])
            if setup.section:
                to_section = max(noisy_from - rings.position[block, car, ring], 0)
                column = put(row, scales, column, to_section == 0)
                column = put(row, scales, column, to_section)
                column = put(row, scales, column, min(to_section, SECTION_VIEW))
                column = put(row, scales, column, tally[SECTION_SLOWEST, ring])
                put(row, scales, column, tally[SECTION_CARS, ring])


@kernel
def step(
    setup: RingSetup,
    rings: Rings,
    scratch: RingScratch,
    first: int,
    last: int,
    moving: bool,
    actions: Array,
    observations: Array,
    figures: Array,
) -> None:
    _, cars, width = rings.position.shape
    for block in range(first, last):
        low = block * width
        high = min(low + width, len(actions))  # The last block may end in spare rings.
        if moving:
            accelerate(setup.rules, rings, block, scratch)
            asked = actions[low:high]
            for agent in range(asked.shape[1]):
                for ring in range(len(asked)):
                    car = u64(rings.agent_car[block, agent, ring])
                    scratch.wish[car, ring] = min(scratch.wish[car, ring], asked[ring, agent])
            advance(setup.rules, rings, block, scratch, setup.depth)
        _tally(setup, rings, block, scratch.tally)
        _observe(setup, rings, block, scratch, observations[low:high])
        reward, flow = figures[0, low:high], figures[1, low:high]
        mean_speed, stopped = figures[2, low:high], figures[3, low:high]
        for ring in range(len(reward)):
            total = scratch.tally[SPEED_SUM, ring]
            reward[ring] = total / (cars * setup.rules.v_max)
            flow[ring] = total / setup.rules.length
            mean_speed[ring] = total / cars
            stopped[ring] = scratch.tally[STOPPED, ring] / cars
