"""The ring tasks' compiled start, action, observation and reward, for a block of rings at a time.

The broadcast is the road-wide part of an observation. The section is the ring's noisy cells.
"""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import f32, i16, i32, inlined, kernel
from traffic_gym.engine.compiler.noise import pick_sorted, salt
from traffic_gym.engine.compiler.outputs import FLOW, MEAN_SPEED, REWARD, STOPPED, scaled
from traffic_gym.engine.compiler.transpose import transpose
from traffic_gym.roads.cell_ring.rules import (
    EVEN,
    QUEUE,
    RANDOM,
    SPREAD,
    Rings,
    RingScratch,
    RingSetup,
    accelerate,
    advance,
    measure_gaps,
)

SECTION_VIEW = 20  # The most cells that the `section_near` feature shows.
_LOCAL_FOLLOWERS = 4  # How many followers count in an agent's local reward.
_CARS_IN_16_BITS = 300  # This many speeds sum within 16 bits, even at the highest `v_max`.
# The rows of `scratch.tally`, which holds per-ring totals. `partial_tally` has the first four.
PARTIAL_TALLIES, TALLIES = 4, 6
_SPEED_SUM, _STOPPED_CARS, _SECTION_SLOWEST, _SECTION_CARS = range(PARTIAL_TALLIES)
_NEXT_STOPPED, _OWN_CELL = range(PARTIAL_TALLIES, TALLIES)
# The columns of the broadcast.
_STOPPED_DISTANCE, _STOPPED_SHARE, _MEAN_SPEED = range(3)
_IN_SECTION, _SECTION_DISTANCE, _SECTION_NEAR, _SLOWEST, _IN_SECTION_CARS = range(3, 8)


@kernel
def cruise(
    setup: RingSetup, rings: Rings, scratch: RingScratch, block: int, steps: int, distance: Array
) -> None:
    """Run a block for `steps` without control, and add the cells driven to each `distance`."""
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
def _apply_actions(actions: Array, agent_car: Array, same_car: bool, desired: Array) -> None:
    """Lower the controlled cars' desired speeds to their actions."""
    for agent in range(actions.shape[1]):
        if same_car:
            row = desired[agent_car[agent, 0]]
            for ring in range(len(actions)):
                row[ring] = min(row[ring], i16(actions[ring, agent]))
        else:
            for ring in range(len(actions)):
                car = agent_car[agent, ring]
                desired[car, ring] = min(desired[car, ring], i16(actions[ring, agent]))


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
    measures: Array,
) -> None:
    _, cars, width = rings.position.shape
    for block in range(first, last):
        low = block * width
        high = min(low + width, len(actions))  # The last block may end in spare rings.
        if moving:
            accelerate(setup.rules, rings, block, scratch)
            if setup.obeys:
                same_car = setup.placement != RANDOM
                _apply_actions(actions[low:high], rings.agent_car[block], same_car, scratch.desired)
            depth = setup.depth if setup.obeys else setup.background_depth
            advance(setup.rules, rings, block, scratch, depth)
        _fill_tally(setup, rings, block, scratch)
        _observe(setup, rings, block, scratch, observations[low:high])
        _measure(setup, cars, scratch.tally, measures, low, high)


@kernel
def _fill_tally(setup: RingSetup, rings: Rings, block: int, scratch: RingScratch) -> None:
    """Fill `scratch.tally`. Groups of cars are summed in 16 bits, which is faster than 32."""
    speed, position, tally = rings.speed[block], rings.position[block], scratch.tally
    cars, width = speed.shape
    total, stopped = scratch.partial_tally[_SPEED_SUM], scratch.partial_tally[_STOPPED_CARS]
    slowest, inside = scratch.partial_tally[_SECTION_SLOWEST], scratch.partial_tally[_SECTION_CARS]
    noisy_from, v_max = position.dtype.type(setup.rules.noisy_from), i16(setup.rules.v_max)
    for ring in range(width):
        slowest[ring] = v_max
    for first in range(0, cars, _CARS_IN_16_BITS):
        for ring in range(width):
            total[ring], stopped[ring], inside[ring] = 0, 0, 0
        for car in range(first, min(first + _CARS_IN_16_BITS, cars)):
            for ring in range(width):
                own = speed[car, ring]
                total[ring] += own
                stopped[ring] += own == 0
            for ring in range(width if setup.section else 0):
                within, own = position[car, ring] >= noisy_from, speed[car, ring]
                inside[ring] += within
                slowest[ring] = min(slowest[ring], own if within else v_max)
        for row in range(len(scratch.partial_tally)):
            keeps = i32(first > 0 and row != _SECTION_SLOWEST)
            for ring in range(width):
                tally[row, ring] = i32(tally[row, ring] & -keeps) + scratch.partial_tally[row, ring]


@kernel
def _find_stopped(rings: Rings, block: int, length: int, cell: Array) -> None:
    """Write into `cell` the position of each car's next stopped car, in one backward pass.

    A car gets `length` if the pass has met no stopped car yet. Its next stopped car then lies
    past the ring's seam. The pass ends with that car, and writes it to the extra last row.
    """
    speed, position = rings.speed[block], rings.position[block]
    cars, width = speed.shape
    for ring in range(width):
        cell[0, ring] = length
    for back in range(cars):
        car = -back % cars  # LLVM would not vectorise under a plain descending range.
        # Write to another row. An update in place needs a masked store, which is often slow.
        behind = cell[cars - 1 - back if back < cars - 1 else cars]
        for ring in range(width):
            own, known = position[car, ring], cell[car, ring]
            behind[ring] = own if speed[car, ring] == 0 else known


@kernel
def _gather(values: Array, agent_car: Array, ahead: int, same_car: bool, out: Array) -> None:
    """Copy to `out` each ring's value for the car `ahead` places in front of the agent's car."""
    if same_car:  # The agent drives the same car in every ring, so one row holds them all.
        row = values[(agent_car[0] + ahead) % len(values)]
        for ring in range(len(out)):
            out[ring] = row[ring]
    else:
        for ring in range(len(out)):
            out[ring] = values[(agent_car[ring] + ahead) % len(values), ring]


@kernel
def _gather_scaled(
    values: Array, agent_car: Array, ahead: int, same_car: bool, scale: float, out: Array
) -> None:
    """Gather as `_gather` does, then scale, and clip at the top of the feature's range."""
    if same_car:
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
def _write_local(setup: RingSetup, rings: Rings, block: int, car: Array, columns: Array) -> int:
    """Write the columns of a car, its leaders and its follower, and return their number."""
    speed, gap, connected = rings.speed[block], rings.gap[block], rings.connected[block]
    same_car, scales, cars = setup.placement != RANDOM, setup.scales, len(speed)
    at = 0
    for nth in range(setup.leaders_observed + 2):
        ahead = nth if nth <= setup.leaders_observed else cars - 1
        _gather_scaled(speed, car, ahead, same_car, scales[at], columns[at])
        at += 1
        _gather_scaled(gap, car, ahead, same_car, scales[at], columns[at])
        at += 1
        if 0 < nth <= setup.leaders_observed:
            _gather_scaled(connected, car, ahead, same_car, scales[at], columns[at])
            at += 1
    return at


@inlined
def _write_broadcast(
    setup: RingSetup, position: Array, car: Array, scratch: RingScratch, scales: Array, out: Array
) -> None:
    tally, same_car, width = scratch.tally, setup.placement != RANDOM, len(car)
    length, noisy_from = i32(setup.rules.length), i32(setup.rules.noisy_from)
    far_scale = scales[_STOPPED_DISTANCE]
    own, later, first = tally[_OWN_CELL], tally[_NEXT_STOPPED], scratch.next_stopped[-1]
    _gather(position, car, 0, same_car, own)
    _gather(scratch.next_stopped[:-1], car, 0, same_car, later)
    for ring in range(width):
        in_list, wrapped = later[ring], i32(first[ring])
        stopped = wrapped if in_list == length else in_list
        cells = i32(stopped - own[ring])
        cells = i32(cells + (length if cells <= 0 else i32(0)))
        out[_STOPPED_DISTANCE, ring] = scaled(length if stopped == length else cells, far_scale)
    _scale_row(tally[_STOPPED_CARS], scales[_STOPPED_SHARE], out[_STOPPED_SHARE])
    _scale_row(tally[_SPEED_SUM], scales[_MEAN_SPEED], out[_MEAN_SPEED])
    if setup.section:
        inside, far, near = scales[_IN_SECTION], scales[_SECTION_DISTANCE], scales[_SECTION_NEAR]
        for ring in range(width):
            cells = max(i32(noisy_from - own[ring]), i32(0))
            out[_IN_SECTION, ring] = scaled(i32(cells == 0), inside)
            out[_SECTION_DISTANCE, ring] = scaled(cells, far)
            out[_SECTION_NEAR, ring] = scaled(min(cells, i32(SECTION_VIEW)), near)
        _scale_row(tally[_SECTION_SLOWEST], scales[_SLOWEST], out[_SLOWEST])
        _scale_row(tally[_SECTION_CARS], scales[_IN_SECTION_CARS], out[_IN_SECTION_CARS])


@kernel
def _observe(setup: RingSetup, rings: Rings, block: int, scratch: RingScratch, out: Array) -> None:
    if setup.broadcast:
        _find_stopped(rings, block, setup.rules.length, scratch.next_stopped)
    envs, agents, features = out.shape
    rows = out.reshape(envs, agents * features)
    group = len(scratch.columns) // features  # Agents written at once, for longer runs of stores.
    for first in range(0, agents, group):
        last = min(first + group, agents)
        for agent in range(first, last):
            car = rings.agent_car[block, agent]
            columns = scratch.columns[(agent - first) * features :]
            used = _write_local(setup, rings, block, car, columns)
            if setup.broadcast:
                position, scales = rings.position[block], setup.scales[used:]
                _write_broadcast(setup, position, car, scratch, scales, columns[used:])
        transpose(scratch.columns, rows[:, first * features : last * features])


@inlined
def _measure(
    setup: RingSetup, cars: int, tally: Array, measures: Array, low: int, high: int
) -> None:
    """Write the reward and metrics of the envs from `low` to `high`, from a filled `tally`."""
    reward, flow = measures[REWARD, low:high], measures[FLOW, low:high]
    mean_speed, stopped = measures[MEAN_SPEED, low:high], measures[STOPPED, low:high]
    for ring in range(len(reward)):
        total = tally[_SPEED_SUM, ring]
        reward[ring] = total / (cars * setup.rules.v_max)
        flow[ring] = total / setup.rules.length  # Ishikawa and Arai, eq. 1.
        mean_speed[ring] = total / cars
        stopped[ring] = tally[_STOPPED_CARS, ring] / cars


@kernel
def local_rewards(rings: Rings, v_max: int, placement: int, out: Array) -> None:
    """Write the mean speed of each agent and its next few followers, divided by `v_max`."""
    blocks, cars, width = rings.speed.shape
    group = min(_LOCAL_FOLLOWERS + 1, cars)
    for block in range(blocks):
        for agent in range(out.shape[1]):
            total, agent_car = out[block, agent], rings.agent_car[block, agent]
            total[:] = 0
            for back in range(group):
                if placement != RANDOM:
                    row = rings.speed[block, agent_car[0] - back]
                    for ring in range(width):
                        total[ring] += row[ring]
                else:
                    for ring in range(width):
                        total[ring] += rings.speed[block, agent_car[ring] - back, ring]
            for ring in range(width):
                total[ring] = total[ring] / group / v_max
