"""How RingRoad's drivers move: KKW, the brake-light model, the IDM, or a user's function.

All work in metres and m/s. The first two are cellular automata. Their cells of 0.5 m and 1.5 m are
exact in floating point, so cars stay on them. Rings are stored in blocks of shape (car, ring). A
loop over the rings writes one array at a time, which lets LLVM vectorise it.
"""

import math
from typing import NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import f32, inlined, kernel
from traffic_gym.engine.compiler.noise import next_salts, uniform_of
from traffic_gym.roads.parts.idm import idm_share

KKW, BRAKE_LIGHT, IDM, USER_FUNCTION = range(4)
CAR = 5.0  # A car's length in metres.
STANDING = 7.5  # Metres from front to front in a queue, in the cellular automata.
HALTED = 0.1  # m/s: at or below this, SUMO takes a car to stand.
HALF_STEP = 0.5  # Seconds: SUMO's step, and so the IDM's.
ACCEL, TAU, BRAKING = TRAITS = range(3)  # Rows of `traits`. BRAKING is 1 / (2 sqrt(accel decel)).


class RoadRules(NamedTuple):
    model: int
    length: float
    top_speed: float
    min_gap: float
    startup_delay: float


class Rings(NamedTuple):
    """State arrays of shape (block, ring) or (block, car, ring). Car i + 1 is ahead of car i."""

    key: Array  # The random seed of each ring.
    step: Array
    position: Array  # The front bumper's.
    speed: Array
    distance: Array  # From front to front.
    memory: Array  # By model: the brake light, the IDM's start-up counters, or the user's speed.
    traits: Array  # (block, trait, car, ring): each IDM driver's parameters. Empty otherwise.
    spent: Array  # (block, 2, ring): metres and grams of fuel since the warm-up.


class Scratch(NamedTuple):
    salts: Array  # The seeds of this step's random draws.
    cap: Array  # (car, ring): the top speed, or a controlled car's action in m/s.
    new_speed: Array
    spare: Array  # The new brake lights, or 1 / v0 for the IDM.
    old_speed: Array
    tally: Array  # (row, ring): sums over the cars, for observations and metrics.


@kernel
def measure_distances(rules: RoadRules, rings: Rings, block: int) -> None:
    position, distance = rings.position[block], rings.distance[block]
    cars, width = position.shape
    for car in range(cars):
        ahead = car + 1 if car + 1 < cars else 0
        for ring in range(width):
            metres = position[ahead, ring] - position[car, ring]
            distance[car, ring] = metres + (rules.length if metres <= 0 else 0.0)


@kernel
def _move(rules: RoadRules, rings: Rings, block: int, new_speed: Array, seconds: float) -> None:
    position, speed = rings.position[block], rings.speed[block]
    for car in range(position.shape[0]):
        for ring in range(position.shape[1]):
            speed[car, ring] = new_speed[car, ring]
            place = position[car, ring] + new_speed[car, ring] * seconds
            position[car, ring] = place - (rules.length if place >= rules.length else 0.0)
    measure_distances(rules, rings, block)


@kernel
def _kkw(rings: Rings, block: int, scratch: Scratch) -> None:
    """Set the new speeds by Kerner, Klenov and Wolf's KKW-1, on cells of 0.5 m."""
    speed, distance, cell = rings.speed[block], rings.distance[block], 0.5
    cars, width = speed.shape
    for car in range(cars):
        ahead = car + 1 if car + 1 < cars else 0
        for ring in range(width):
            v, gap = speed[car, ring], distance[car, ring] - STANDING
            limit = min(max(scratch.cap[car, ring], v - 2), gap)
            adapted = v + max(min(speed[ahead, ring] - v, cell), -cell)  # Speed adaptation.
            desired = min(v + cell if gap > 2.55 * v else adapted, limit)  # Synchronisation gap.
            draw = uniform_of(scratch.salts, ring, car)
            p_slower = 0.425 if v == 0 else 0.04
            p_faster = 0.2 if v < 28 * cell else 0.052
            noise = -cell if draw < p_slower else cell if draw < p_slower + p_faster else 0.0
            scratch.new_speed[car, ring] = max(min(desired + noise, v + cell, limit), 0.0)


@kernel
def _brake_light(rings: Rings, block: int, scratch: Scratch) -> None:
    """Set the new speeds and lights by Knospe et al.'s brake-light model, on cells of 1.5 m."""
    speed, distance, light = rings.speed[block], rings.distance[block], rings.memory[block]
    cars, width = speed.shape
    new_speed, new_light, cell = scratch.new_speed, scratch.spare, 1.5
    for car in range(cars):
        ahead = car + 1 if car + 1 < cars else 0
        for ring in range(width):  # Acceleration, and braking that anticipates the leader's move.
            v, gap = speed[car, ring], distance[car, ring] - STANDING
            close = cell * gap < v * min(v, 6 * cell)
            holds = close & (light[car, ring] + light[ahead, ring] > 0)
            top = max(scratch.cap[car, ring], v - 3)
            least_move = min(distance[ahead, ring] - STANDING, speed[ahead, ring]) - 7 * cell
            new_speed[car, ring] = min(v if holds else v + cell, top, gap + max(least_move, 0.0))
        for ring in range(width):  # Random slowdown, and the new brake lights.
            v, gap, desired = speed[car, ring], distance[car, ring] - STANDING, new_speed[car, ring]
            warned = (cell * gap < v * min(v, 6 * cell)) & (light[ahead, ring] > 0)
            chance = f32(0.94) if warned else f32(0.5) if v == 0 else f32(0.1)
            slows = uniform_of(scratch.salts, ring, car) < chance
            new_light[car, ring] = (desired < v) | (warned & slows)
            new_speed[car, ring] = max(desired - (cell if slows else 0.0), 0.0)
    for car in range(cars):
        for ring in range(width):
            light[car, ring] = new_light[car, ring]


@kernel
def _idm(rules: RoadRules, rings: Rings, block: int, scratch: Scratch) -> None:
    """Set the IDM's speeds after half a second, in two Euler steps of a quarter, as SUMO does.

    Each quarter is a pass of its own: in one loop, the second would wait for the first's division.
    """
    speed, distance, traits = rings.speed[block], rings.distance[block], rings.traits[block]
    new_speed, inverse_v0 = scratch.new_speed, scratch.spare
    cars, width = speed.shape
    for car in range(cars):
        for ring in range(width):
            inverse_v0[car, ring] = 1 / max(scratch.cap[car, ring], speed[car, ring] - 1, 1e-9)
    for car in range(cars):
        ahead = car + 1 if car + 1 < cars else 0
        for ring in range(width):
            state = speed[car, ring], speed[ahead, ring], distance[car, ring] - CAR
            new_speed[car, ring] = _substep(rules, traits, car, ring, inverse_v0[car, ring], *state)
    for car in range(cars):
        ahead = car + 1 if car + 1 < cars else 0
        for ring in range(width):
            w, leader, bumpers = new_speed[car, ring], speed[ahead, ring], distance[car, ring] - CAR
            gap = bumpers - max(0.25 * (w - leader), 0.0)
            w = _substep(rules, traits, car, ring, inverse_v0[car, ring], w, leader, gap)
            top = max(scratch.cap[car, ring], speed[car, ring] - 1)
            # The last limit is not SUMO's. It only restrains drivers that would collide.
            new_speed[car, ring] = min(w, top, max(bumpers - 1e-3, 0.0) / HALF_STEP)


@inlined
def _substep(
    rules: RoadRules,
    traits: Array,
    car: int,
    ring: int,
    inverse_v0: float,
    speed: float,
    leader: float,
    gap: float,
) -> float:
    driver = rules.min_gap, traits[TAU, car, ring], traits[BRAKING, car, ring]
    accel_factor = idm_share(speed, leader, max(gap, 1e-3), inverse_v0, *driver)
    return max(speed + 0.25 * traits[ACCEL, car, ring] * accel_factor, 0.0)


@kernel
def _delay_starts(rules: RoadRules, rings: Rings, block: int, new_speed: Array) -> None:
    """Apply SUMO's `startupDelay`, which holds back a car that starts after more than 2 s.

    `memory` packs two counts of half steps: 8 * (delay left) + (time stood, capped at 5).
    """
    speed, memory, accel = rings.speed[block], rings.memory[block], rings.traits[block, ACCEL]
    delay = float(math.ceil(rules.startup_delay / HALF_STEP))
    last_share = delay - rules.startup_delay / HALF_STEP
    for car in range(speed.shape[0]):
        for ring in range(speed.shape[1]):
            w, left = new_speed[car, ring], np.floor(memory[car, ring] / 8)
            waited, gentle = memory[car, ring] - 8 * left, speed[car, ring] + accel[car, ring] / 4
            stands = (w <= min(HALTED * HALF_STEP, gentle)) & (waited >= 5)
            w *= 1.0 if stands | (left == 0) else last_share if left == 1 else 0.0
            new_speed[car, ring] = w
            waited = min(waited + 1, 5.0) if w <= min(HALTED, gentle) else 0.0
            memory[car, ring] = 8 * (delay if stands else max(left - 1, 0.0)) + waited


@kernel
def idm_half_step(rules: RoadRules, rings: Rings, block: int, scratch: Scratch) -> None:
    """Advance a block by half a second of the IDM, under the caps in `scratch.cap`."""
    _idm(rules, rings, block, scratch)
    if rules.startup_delay:
        _delay_starts(rules, rings, block, scratch.new_speed)
    _move(rules, rings, block, scratch.new_speed, HALF_STEP)


@kernel
def _user_speeds(rings: Rings, block: int, scratch: Scratch) -> None:
    desired, distance = rings.memory[block], rings.distance[block]
    for car in range(desired.shape[0]):
        for ring in range(desired.shape[1]):
            top = max(scratch.cap[car, ring], rings.speed[block, car, ring] - 2)
            held = min(desired[car, ring], top, distance[car, ring] - STANDING)
            scratch.new_speed[car, ring] = max(held, 0.0)


@kernel
def advance(rules: RoadRules, rings: Rings, block: int, scratch: Scratch) -> None:
    """Advance a block by one second, under the caps in `scratch.cap`."""
    next_salts(rings.key[block], rings.step[block], scratch.salts)
    if rules.model == IDM:
        idm_half_step(rules, rings, block, scratch)
        idm_half_step(rules, rings, block, scratch)
        return
    if rules.model == KKW:
        _kkw(rings, block, scratch)
    elif rules.model == BRAKE_LIGHT:
        _brake_light(rings, block, scratch)
    else:
        _user_speeds(rings, block, scratch)
    _move(rules, rings, block, scratch.new_speed, 1.0)
