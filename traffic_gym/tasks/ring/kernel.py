"""The ring tasks' compiled start, action, observation and reward."""

from typing import NamedTuple

from traffic_gym.core.arrays import Array
from traffic_gym.roads.jit import f32, i16, i32, inlined, kernel
from traffic_gym.roads.noise import pick_sorted, salt
from traffic_gym.roads.ring import RingRules, Rings, RingScratch, accelerate, advance, measure_gaps
from traffic_gym.roads.scaling import scaled
from traffic_gym.roads.transpose import transpose

SPREAD, PLATOON, RANDOM, EVEN, QUEUE = range(5)
SECTION_VIEW = 20
SPEED_SUM, STOPPED, SECTION_SLOWEST, SECTION_CARS, FIRST_STOPPED, NEXT_STOPPED, OWN_CELL = range(7)
TALLIES = 7


class RingSetup(NamedTuple):
    rules: RingRules
    scales: Array
    depth: int  # Of sharing, among connected cars.
    background_depth: int
    all_connected: bool
    cars_seen: int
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
def _find_stopped(rings: Rings, block: int, length: int, nearest: Array, cell: Array) -> None:
    """Walk once backward round the ring, noting at each car the last stopped car's `cell`.

    That is `length` until one is met. Those cars need the last of the whole walk: `nearest`.
    """
    speed, position = rings.speed[block], rings.position[block]
    cars, width = speed.shape
    for ring in range(width):
        nearest[ring] = length
    for back in range(cars):
        car = -back % cars  # A plain falling range fails LLVM's overlap check and runs scalar.
        for ring in range(width):
            cell[car, ring] = nearest[ring]
            if speed[car, ring] == 0:
                nearest[ring] = position[car, ring]


@kernel
def _pick(values: Array, agent_car: Array, ahead: int, alike: bool, out: Array) -> None:
    """In each ring, the value of the car `ahead` places ahead of an agent's."""
    if alike:  # The agent drives the same car in every ring, so one row holds them all.
        row = values[(agent_car[0] + ahead) % len(values)]
        for ring in range(len(out)):
            out[ring] = row[ring]
    else:
        for ring in range(len(out)):
            out[ring] = values[(agent_car[ring] + ahead) % len(values), ring]


@kernel
def _column(
    values: Array, agent_car: Array, ahead: int, alike: bool, scale: float, out: Array
) -> None:
    """`_pick`, scaled, and cut off at the top of the feature's range."""
    if alike:
        row = values[(agent_car[0] + ahead) % len(values)]
        for ring in range(len(out)):
            out[ring] = min(scaled(row[ring], scale), f32(1))
    else:
        for ring in range(len(out)):
            value = values[(agent_car[ring] + ahead) % len(values), ring]
            out[ring] = min(scaled(value, scale), f32(1))


@kernel
def _scale_row(values: Array, scale: float, out: Array) -> None:
    for ring in range(len(out)):
        out[ring] = scaled(values[ring], scale)


@inlined
def _neighbours(setup: RingSetup, rings: Rings, block: int, car: Array, columns: Array) -> int:
    """Fill the columns about the car itself, those ahead and the one behind; return how many."""
    speed, gap, connected = rings.speed[block], rings.gap[block], rings.connected[block]
    alike, scales, cars = setup.placement != RANDOM, setup.scales, len(speed)
    at = 0
    for seen in range(setup.cars_seen + 2):
        ahead = seen if seen <= setup.cars_seen else cars - 1
        _column(speed, car, ahead, alike, scales[at], columns[at])
        _column(gap, car, ahead, alike, scales[at + 1], columns[at + 1])
        at += 2
        if 0 < seen <= setup.cars_seen:
            _column(connected, car, ahead, alike, scales[at], columns[at])
            at += 1
    return at


@inlined
def _news(
    setup: RingSetup, position: Array, car: Array, scratch: RingScratch, scales: Array, out: Array
) -> None:
    """Fill the columns of the broadcast."""
    tally, alike, width = scratch.tally, setup.placement != RANDOM, len(car)
    length, noisy_from = i32(setup.rules.length), i32(setup.rules.noisy_from)
    far_scale = scales[0]
    own, later, first = tally[OWN_CELL], tally[NEXT_STOPPED], tally[FIRST_STOPPED]
    _pick(position, car, 0, alike, own)
    _pick(scratch.next_stopped, car, 0, alike, later)
    for ring in range(width):
        in_list, round_the_end = later[ring], first[ring]
        stopped = round_the_end if in_list == length else in_list
        cells = i32(stopped - own[ring])
        cells = i32(cells + (length if cells <= 0 else i32(0)))
        out[0, ring] = scaled(length if stopped == length else cells, far_scale)
    _scale_row(tally[STOPPED], scales[1], out[1])
    _scale_row(tally[SPEED_SUM], scales[2], out[2])
    if setup.section:
        inside, far, near = scales[3], scales[4], scales[5]
        for ring in range(width):
            cells = max(i32(noisy_from - own[ring]), i32(0))
            out[3, ring], out[4, ring] = scaled(i32(cells == 0), inside), scaled(cells, far)
            out[5, ring] = scaled(min(cells, i32(SECTION_VIEW)), near)
        _scale_row(tally[SECTION_SLOWEST], scales[6], out[6])
        _scale_row(tally[SECTION_CARS], scales[7], out[7])


@kernel
def _observe(setup: RingSetup, rings: Rings, block: int, scratch: RingScratch, out: Array) -> None:
    if setup.broadcast:
        _find_stopped(
            rings, block, setup.rules.length, scratch.tally[FIRST_STOPPED], scratch.next_stopped
        )
    envs, agents, features = out.shape
    rows = out.reshape(envs, agents * features)
    group = len(scratch.columns) // features  # Agents written at once, for longer runs of stores.
    for first in range(0, agents, group):
        last = min(first + group, agents)
        for agent in range(first, last):
            car, columns = (
                rings.agent_car[block, agent],
                scratch.columns[(agent - first) * features :],
            )
            used = _neighbours(setup, rings, block, car, columns)
            if setup.broadcast:
                _news(
                    setup, rings.position[block], car, scratch, setup.scales[used:], columns[used:]
                )
        transpose(scratch.columns, rows[:, first * features : last * features])


@kernel
def _obey(actions: Array, agent_car: Array, alike: bool, wish: Array) -> None:
    """Lower the controlled cars' wishes to their actions."""
    for agent in range(actions.shape[1]):
        if alike:
            row = wish[agent_car[agent, 0]]
            for ring in range(len(actions)):
                row[ring] = min(row[ring], i16(actions[ring, agent]))
        else:
            for ring in range(len(actions)):
                car = agent_car[agent, ring]
                wish[car, ring] = min(wish[car, ring], i16(actions[ring, agent]))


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
            _obey(
                actions[low:high], rings.agent_car[block], setup.placement != RANDOM, scratch.wish
            )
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
