"""One periodic lane: NaSch, VDR, and the ExNS and GNS rules of Ishikawa and Arai.

ExNS anticipates the leader's move, and GNS the moves of several connected cars ahead.
Step numbers refer to the paper's Fig. 2 (ExNS), and Roman numerals to its Fig. 4 (GNS).
Rings are stored in blocks of shape (car, ring). Every inner loop runs over the rings of a
block, which LLVM vectorises, and a block fits the first-level cache.
"""

from typing import NamedTuple

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import i16, i32, inlined, kernel
from traffic_gym.engine.compiler.noise import draw_of, next_salts

SPREAD, PLATOON, RANDOM, EVEN, QUEUE = range(5)  # The config's `placement` and `start`.
GAP_CAP = 10_000  # Gaps are capped here to fit 16 bits. No rule or observation looks further.


class RingRules(NamedTuple):
    length: int
    v_max: int
    anticipates: bool  # False for NaSch, whose cars never count on the car ahead moving on.
    noisy_from: int  # The first cell in which cars slow down at random (section 3.1).
    p_threshold: int  # `draw_threshold(p)`: a moving car slows down if its draw is lower.
    p0_threshold: int  # `draw_threshold(p0)`, for a standing car.


class RingSetup(NamedTuple):
    rules: RingRules
    scales: Array  # Each feature's factor for scaling it to [-1, 1].
    depth: int  # GNS's sharing depth among connected cars.
    background_depth: int  # That depth while no car takes actions.
    all_connected: bool
    leaders_observed: int
    broadcast: bool  # Whether the observation has road-wide features.
    section: bool  # Whether those features describe the stretch with random slowdown.
    placement: int
    start: int
    start_gap: int
    start_speed: int
    warmup: int
    obeys: bool = True  # If False, actions are ignored.


class Rings(NamedTuple):
    """State arrays of shape (block, ring) or (block, car, ring). Car i + 1 is ahead of car i."""

    key: Array  # The random seed of each ring.
    step: Array
    position: Array
    speed: Array
    gap: Array
    connected: Array
    agent_car: Array  # (block, agent, ring): the car that each action drives.


class RingScratch(NamedTuple):
    salts: Array  # The seeds of this step's random draws.
    desired: Array
    limit: Array  # Each car's speed before the random slowdown.
    deeper: Array  # The limit at the next sharing depth.
    slowdown: Array
    tally: Array  # (row, ring): what observations and measures need of each whole ring.
    partial_tally: Array  # The tally's first rows over some of the cars, in 16 bits.
    next_stopped: Array
    columns: Array  # (feature, ring): some agents' observations, before they are transposed.


@kernel
def measure_gaps(rules: RingRules, rings: Rings, block: int) -> None:
    position, gap = rings.position[block], rings.gap[block]
    cars, width = position.shape
    length = i32(rules.length)
    for car in range(cars):
        ahead = car + 1 if car + 1 < cars else 0
        for ring in range(width):
            cells = i32(position[ahead, ring] - position[car, ring] - 1)
            cells = i32(cells + (length if cells < 0 else i32(0)))
            gap[car, ring] = min(cells, i32(GAP_CAP))


@kernel
def accelerate(rules: RingRules, rings: Rings, block: int, scratch: RingScratch) -> None:
    """Set the desired speeds (steps 1 and I). The caller may lower them before `advance`."""
    speed, desired, v_max = rings.speed[block], scratch.desired, i16(rules.v_max)
    for car in range(speed.shape[0]):
        for ring in range(speed.shape[1]):
            desired[car, ring] = min(i16(speed[car, ring] + 1), v_max)


@kernel
def _limit_speeds(rules: RingRules, gap: Array, desired: Array, limit: Array) -> None:
    """Limit the speeds by the gap (NaSch), or also by the leader's least move (steps 2, II-b)."""
    # Cars count on the desired speed of the car ahead, so one that brakes at will is never hit.
    cars, width = gap.shape
    for car in range(cars):
        ahead = car + 1 if car + 1 < cars else 0
        if not rules.anticipates:
            for ring in range(width):
                limit[car, ring] = min(desired[car, ring], gap[car, ring])
            continue
        for ring in range(width):
            least_move = i16(min(gap[ahead, ring], desired[ahead, ring]) - 1)
            limit[car, ring] = min(
                desired[car, ring], i16(gap[car, ring] + max(least_move, i16(0)))
            )


@kernel
def _share_limits(
    gap: Array, desired: Array, connected: Array, limit: Array, deeper: Array
) -> None:
    """Unroll one level of GNS's step II-a: connected cars count on their leader's limit."""
    cars, width = gap.shape
    for car in range(cars):
        ahead = car + 1 if car + 1 < cars else 0
        for ring in range(width):
            least_move = max(i16(limit[ahead, ring] - 1), i16(0))
            raised = min(desired[car, ring], i16(gap[car, ring] + least_move))
            linked = connected[car, ring] & connected[ahead, ring]
            deeper[car, ring] = max(limit[car, ring], i16(raised & -linked))


@inlined
def _draw_slowdown(rules: RingRules, salts: Array, car: int, speed: Array, slowdown: Array) -> None:
    """Draw one car's random slowdown. It is a separate loop, as only it needs 32 bits."""
    moving, standing = rules.p_threshold, rules.p0_threshold
    if moving == standing:
        for ring in range(len(speed)):
            slowdown[ring] = draw_of(salts, ring, car) < moving
        return
    for ring in range(len(speed)):  # VDR (Malerczyk et al., eq. 5).
        chance = standing if speed[ring] == 0 else moving
        slowdown[ring] = draw_of(salts, ring, car) < chance


@kernel
def advance(rules: RingRules, rings: Rings, block: int, scratch: RingScratch, depth: int) -> None:
    """Limit the speeds, sharing over `depth` connected cars; then slow at random, and move."""
    limit, deeper = scratch.limit, scratch.deeper
    _limit_speeds(rules, rings.gap[block], scratch.desired, limit)
    for _ in range(depth):
        _share_limits(rings.gap[block], scratch.desired, rings.connected[block], limit, deeper)
        limit, deeper = deeper, limit
    position, speed = rings.position[block], rings.speed[block]
    (cars, width), cell_type = position.shape, position.dtype.type
    next_salts(rings.key[block], rings.step[block], scratch.salts)
    length, noisy_from = cell_type(rules.length), cell_type(rules.noisy_from)
    for car in range(cars):
        _draw_slowdown(rules, scratch.salts, car, speed[car], scratch.slowdown)
        for ring in range(width):
            cell = position[car, ring]
            slows = i16(scratch.slowdown[ring] & (cell >= noisy_from))
            move = max(i16(limit[car, ring] - slows), i16(0))  # Step 3.
            cell = cell_type(cell + move)  # Step 4.
            speed[car, ring] = move
            position[car, ring] = cell_type(cell - cell_type(length & -(cell >= length)))
    if rules.v_max > rules.length:  # Only then can a car go round more than once.
        for car in range(cars):
            for ring in range(width):
                position[car, ring] %= length
    if rules.length > GAP_CAP:
        measure_gaps(rules, rings, block)
        return
    gap = rings.gap[block]
    for car in range(cars):  # No gap is capped, so the moves give the new ones, in 16 bits.
        ahead = car + 1 if car + 1 < cars else 0
        for ring in range(width):
            gap[car, ring] = i16(gap[car, ring] + i16(speed[ahead, ring] - speed[car, ring]))
