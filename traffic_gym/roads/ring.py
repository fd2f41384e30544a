"""One periodic lane: NaSch, VDR, and the ExNS and GNS rules of Ishikawa and Arai.

Rings are stored in blocks of shape (car, ring). Every inner loop runs over the rings of a
block, which LLVM vectorises, and a block fits the first-level cache.
"""

from typing import NamedTuple

from traffic_gym.roads.jit import Array, f32, i32, kernel
from traffic_gym.roads.noise import salt, uniform


class RingRules(NamedTuple):
    length: int
    v_max: int
    anticipates: bool  # False for NaSch, whose cars never count on the car ahead moving on.
    noisy_from: int
    p: float
    p0: float


class Rings(NamedTuple):
    """Arrays of shape (block, ring) or (block, car, ring). Car i + 1 is ahead of car i."""

    key: Array
    step: Array
    position: Array
    speed: Array
    gap: Array
    connected: Array
    agent_car: Array  # (block, agent, ring): the car that each action drives.


class RingScratch(NamedTuple):
    salt: Array
    wish: Array
    limit: Array  # One row more than there are cars.
    tally: Array


@kernel
def measure_gaps(rules: RingRules, rings: Rings, block: int) -> None:
    position, gap = rings.position[block], rings.gap[block]
    cars, width = position.shape
    length = i32(rules.length)
    for car in range(cars):
        ahead = car + 1 if car + 1 < cars else 0
        for ring in range(width):
            cells = i32(position[ahead, ring] - position[car, ring] - 1)
            gap[car, ring] = cells + (length if cells < 0 else i32(0))


@kernel
def accelerate(rules: RingRules, rings: Rings, block: int, scratch: RingScratch) -> None:
    """Set every car's wish. The caller may lower wishes before `advance`."""
    speed, wish, v_max = rings.speed[block], scratch.wish, i32(rules.v_max)
    for car in range(speed.shape[0]):
        for ring in range(speed.shape[1]):
            wish[car, ring] = min(i32(speed[car, ring] + 1), v_max)


@kernel
def _limit(rules: RingRules, rings: Rings, block: int, scratch: RingScratch, depth: int) -> None:
    # Cars read the wish of the car ahead, not its speed, so braking at will is never hit.
    gap, connected = rings.gap[block], rings.connected[block]
    wish, limit = scratch.wish, scratch.limit
    cars, width = gap.shape
    trusted = i32(rules.v_max if rules.anticipates else 0)
    for car in range(cars):
        ahead = car + 1 if car + 1 < cars else 0
        for ring in range(width):
            sure_move = i32(min(gap[ahead, ring], wish[ahead, ring], trusted) - 1)
            limit[car, ring] = min(wish[car, ring], i32(gap[car, ring] + max(sure_move, i32(0))))
    # GNS's recursion, unrolled: each pass carries the limits one connected car further back.
    for _ in range(depth):
        for ring in range(width):
            limit[cars, ring] = limit[0, ring]
        for car in range(cars):
            ahead = car + 1 if car + 1 < cars else 0
            own, shared = limit[car], limit[car + 1]
            for ring in range(width):
                sure_move = max(i32(shared[ring] - 1), i32(0))
                raised = min(wish[car, ring], i32(gap[car, ring] + sure_move))
                linked = connected[car, ring] & connected[ahead, ring]
                own[ring] = max(own[ring], raised if linked else i32(0))


@kernel
def advance(rules: RingRules, rings: Rings, block: int, scratch: RingScratch, depth: int) -> None:
    """Limit the wishes, sharing over `depth` connected cars; then dawdle and move."""
    _limit(rules, rings, block, scratch, depth)
    position, speed = rings.position[block], rings.speed[block]
    cars, width = position.shape
    for ring in range(width):
        scratch.salt[ring] = salt(rings.key[block, ring], rings.step[block, ring])
        rings.step[block, ring] += 1
    length, noisy_from = i32(rules.length), i32(rules.noisy_from)
    p, p0 = f32(rules.p), f32(rules.p0)
    for car in range(cars):
        for ring in range(width):
            cell = position[car, ring]
            unlucky = uniform(scratch.salt[ring], car) < (p0 if speed[car, ring] == 0 else p)
            dawdles = unlucky & (cell >= noisy_from)
            move = max(i32(scratch.limit[car, ring] - dawdles), i32(0))
            cell = i32(cell + move)
            speed[car, ring] = move
            position[car, ring] = cell - (length if cell >= length else i32(0))
    if rules.v_max > rules.length:  # Only then can a car go round more than once.
        for car in range(cars):
            for ring in range(width):
                position[car, ring] %= length
    measure_gaps(rules, rings, block)
