"""What the ring's cars observe, and what is measured of the ring. Nothing here moves a car."""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import f32, i16, i32, inlined, kernel
from traffic_gym.engine.compiler.outputs import FLOW, MEAN_SPEED, REWARD, STOPPED, scaled
from traffic_gym.engine.compiler.transpose import transpose
from traffic_gym.roads.cell_ring.rules import RANDOM, Rings, RingScratch, RingSetup

SECTION_VIEW = 20
_LOCAL_FOLLOWERS = 4
_CARS_IN_16_BITS = 300  # At the highest `v_max`.
# The rows of the scratch's tally.
SPEED_SUM, STOPPED_CARS, SECTION_SLOWEST, SECTION_CARS = range(4)
NEXT_STOPPED, OWN_CELL = range(4, 6)
TALLIES = 6
# The columns of the broadcast.
_STOPPED_DISTANCE, _STOPPED_SHARE, _MEAN_SPEED = range(3)
_IN_SECTION, _SECTION_DISTANCE, _SECTION_NEAR, _SLOWEST, _CROWD = range(3, 8)


@kernel
def add_up(setup: RingSetup, rings: Rings, block: int, scratch: RingScratch) -> None:
    """Fill the tally. Some cars at a time are summed in 16 bits, which takes half the vectors."""
    speed, position, tally = rings.speed[block], rings.position[block], scratch.tally
    cars, width = speed.shape
    total, stopped, slowest, inside = (
        scratch.part[0],
        scratch.part[1],
        scratch.part[2],
        scratch.part[3],
    )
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
        for row in range(len(scratch.part)):
            keeps = i32(first > 0 and row != SECTION_SLOWEST)
            for ring in range(width):
                tally[row, ring] = i32(tally[row, ring] & -keeps) + scratch.part[row, ring]


@kernel
def _find_stopped(rings: Rings, block: int, length: int, cell: Array) -> None:
    """Walk once backward round the ring, noting at each car the last stopped car's `cell`.

    That is `length` until one is met. Those cars need the last of the whole walk, in the last row.
    """
    speed, position = rings.speed[block], rings.position[block]
    cars, width = speed.shape
    for ring in range(width):
        cell[0, ring] = length
    for back in range(cars):
        car = -back % cars  # A plain falling range fails LLVM's overlap check and runs scalar.
        # Into another row: in place, this is a masked store, which many CPUs are slow at.
        behind = cell[cars - 1 - back if back < cars - 1 else cars]
        for ring in range(width):
            own, known = position[car, ring], cell[car, ring]
            behind[ring] = own if speed[car, ring] == 0 else known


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
        at += 1
        _column(gap, car, ahead, alike, scales[at], columns[at])
        at += 1
        if 0 < seen <= setup.cars_seen:
            _column(connected, car, ahead, alike, scales[at], columns[at])
            at += 1
    return at


@inlined
def _broadcast(
    setup: RingSetup, position: Array, car: Array, scratch: RingScratch, scales: Array, out: Array
) -> None:
    """Fill the columns of the broadcast."""
    tally, alike, width = scratch.tally, setup.placement != RANDOM, len(car)
    length, noisy_from = i32(setup.rules.length), i32(setup.rules.noisy_from)
    far_scale = scales[_STOPPED_DISTANCE]
    own, later, first = tally[OWN_CELL], tally[NEXT_STOPPED], scratch.next_stopped[-1]
    _pick(position, car, 0, alike, own)
    _pick(scratch.next_stopped[:-1], car, 0, alike, later)
    for ring in range(width):
        in_list, round_the_end = later[ring], i32(first[ring])
        stopped = round_the_end if in_list == length else in_list
        cells = i32(stopped - own[ring])
        cells = i32(cells + (length if cells <= 0 else i32(0)))
        out[_STOPPED_DISTANCE, ring] = scaled(length if stopped == length else cells, far_scale)
    _scale_row(tally[STOPPED_CARS], scales[_STOPPED_SHARE], out[_STOPPED_SHARE])
    _scale_row(tally[SPEED_SUM], scales[_MEAN_SPEED], out[_MEAN_SPEED])
    if setup.section:
        inside, far, near = scales[_IN_SECTION], scales[_SECTION_DISTANCE], scales[_SECTION_NEAR]
        for ring in range(width):
            cells = max(i32(noisy_from - own[ring]), i32(0))
            out[_IN_SECTION, ring], out[_SECTION_DISTANCE, ring] = (
                scaled(i32(cells == 0), inside),
                scaled(cells, far),
            )
            out[_SECTION_NEAR, ring] = scaled(min(cells, i32(SECTION_VIEW)), near)
        _scale_row(tally[SECTION_SLOWEST], scales[_SLOWEST], out[_SLOWEST])
        _scale_row(tally[SECTION_CARS], scales[_CROWD], out[_CROWD])


@kernel
def observe(setup: RingSetup, rings: Rings, block: int, scratch: RingScratch, out: Array) -> None:
    if setup.broadcast:
        _find_stopped(rings, block, setup.rules.length, scratch.next_stopped)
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
                _broadcast(
                    setup, rings.position[block], car, scratch, setup.scales[used:], columns[used:]
                )
        transpose(scratch.columns, rows[:, first * features : last * features])


@inlined
def measure(
    setup: RingSetup, cars: int, tally: Array, measures: Array, low: int, high: int
) -> None:
    """Write the measures of the envs from `low` to `high`, once `add_up` has run."""
    reward, flow = measures[REWARD, low:high], measures[FLOW, low:high]
    mean_speed, stopped = measures[MEAN_SPEED, low:high], measures[STOPPED, low:high]
    for ring in range(len(reward)):
        total = tally[SPEED_SUM, ring]
        reward[ring] = total / (cars * setup.rules.v_max)
        flow[ring] = total / setup.rules.length
        mean_speed[ring] = total / cars
        stopped[ring] = tally[STOPPED_CARS, ring] / cars


@kernel
def local_rewards(rings: Rings, v_max: int, placement: int, out: Array) -> None:
    """(block, agent, ring): the mean speed of a car and the next few behind it, over `v_max`."""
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
