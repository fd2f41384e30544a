"""RingRoad's compiled start, action, observation and reward."""

import math
from typing import NamedTuple

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import f32, inlined, kernel
from traffic_gym.engine.compiler.noise import between, salt
from traffic_gym.engine.compiler.outputs import (
    FIRST_OWN_METRIC,
    FLOW,
    MEAN_SPEED,
    REWARD,
    STOPPED,
)
from traffic_gym.roads.parts.fuel import akcelik, per_km
from traffic_gym.roads.ring_road.rules import (
    ACCEL,
    BRAKING,
    HALTED,
    IDM,
    STANDING,
    TAU,
    Rings,
    RoadRules,
    Scratch,
    advance,
    measure_distances,
)

GAP_VIEW = 150.0  # The longest gap that a car observes, in metres.
SLOW = 0.1  # Below this share of the top speed, a car is observed as stopped.
_FUEL = FIRST_OWN_METRIC
_METRES, _GRAMS = range(2)  # The rows of `rings.spent`.
_SPEED_SUM, _HALTED_CARS, _SLOW_CARS, _NEAREST_SLOW = TALLIES = range(4)  # `scratch.tally`'s rows.
# The observation's columns. Each of the first three is a car's speed, and is followed by its gap.
_OWN, _AHEAD, _BEHIND, _CONNECTED = 0, 2, 5, 4
_STOPPED_DISTANCE, _STOPPED_SHARE, _MEAN_SPEED = range(7, 10)


class Setup(NamedTuple):
    rules: RoadRules
    caps: Array  # The m/s of each action.
    agent_car: Array
    first_front: float  # Car 0's position in the starting queue.
    spacing: float
    accel: float
    decel: float
    tau: float
    spread: float
    warmup: int
    broadcast: bool  # Whether the observation has road-wide features.
    standing: float = STANDING  # The front-to-front metres at which the observed gap is 0.
    obeys: bool = True  # If False, actions are ignored.


@kernel
def _fill(values: Array, value: float) -> None:
    for row in range(values.shape[0]):
        for ring in range(values.shape[1]):
            values[row, ring] = value


@kernel
def _draw_drivers(setup: Setup, keys: Array, traits: Array) -> None:
    low, high = 1 - setup.spread, 1 + setup.spread
    for ring in range(len(keys)):
        noise = salt(keys[ring], -2)
        for car in range(traits.shape[1]):
            accel = setup.accel * between(noise, 2 * car, low, high)
            traits[ACCEL, car, ring] = accel
            traits[TAU, car, ring] = setup.tau * between(noise, 2 * car + 1, low, high)
            traits[BRAKING, car, ring] = 0.5 / math.sqrt(accel * setup.decel)


@kernel
def start(setup: Setup, rings: Rings, scratch: Scratch, first: int, last: int) -> None:
    rules = setup.rules
    _fill(scratch.cap, rules.top_speed)
    for block in range(first, last):
        for car in range(rings.position.shape[1]):
            front = (setup.first_front + car * setup.spacing) % rules.length
            _fill(rings.position[block, car : car + 1], front)
        _fill(rings.speed[block], 0.0)
        _fill(rings.spent[block], 0.0)
        _fill(rings.memory[block], 0.0)
        rings.step[block] = 0
        if rules.model == IDM:
            _draw_drivers(setup, rings.key[block], rings.traits[block])
        measure_distances(rules, rings, block)
        for _ in range(setup.warmup):
            advance(rules, rings, block, scratch)


@kernel
def _burn_fuel(old_speed: Array, speed: Array, spent: Array) -> None:
    for car in range(speed.shape[0]):
        for ring in range(speed.shape[1]):
            v = speed[car, ring]
            spent[_GRAMS, ring] += akcelik(v, v - old_speed[car, ring])


@kernel
def _advance_with_actions(
    setup: Setup, rings: Rings, block: int, scratch: Scratch, actions: Array
) -> None:
    speed = rings.speed[block]
    for car in range(speed.shape[0]):
        for ring in range(speed.shape[1]):
            scratch.old_speed[car, ring] = speed[car, ring]
    for agent in range(len(setup.agent_car) * setup.obeys):
        cap = scratch.cap[setup.agent_car[agent]]
        for ring in range(len(actions)):
            cap[ring] = setup.caps[actions[ring, agent]]
    advance(setup.rules, rings, block, scratch)
    _burn_fuel(scratch.old_speed, speed, rings.spent[block])


@kernel
def _fill_tally(speed: Array, slow: float, tally: Array) -> None:
    _fill(tally, 0.0)
    total, halted, slow_cars = tally[_SPEED_SUM], tally[_HALTED_CARS], tally[_SLOW_CARS]
    for car in range(speed.shape[0]):
        for ring in range(speed.shape[1]):
            v = speed[car, ring]
            total[ring] += v
            halted[ring] += 1.0 if v < HALTED else 0.0
            slow_cars[ring] += 1.0 if v < slow else 0.0


@kernel
def _find_slow(rules: RoadRules, rings: Rings, block: int, nearest: Array, metres: Array) -> None:
    """Write each car's `metres` to the next slow car, by walking backward twice round the ring."""
    speed, distance, slow = rings.speed[block], rings.distance[block], SLOW * rules.top_speed
    cars, width = speed.shape
    for ring in range(width):
        nearest[ring] = rules.length
    for back in range(2 * cars):
        car = -back % cars
        for ring in range(width):
            found = min(nearest[ring] + distance[car, ring], rules.length)
            metres[car, ring] = found
            nearest[ring] = 0.0 if speed[car, ring] < slow else found


@inlined
def _scaled(share: float) -> float:
    return f32(2 * min(max(share, 0.0), 1.0) - 1)


@kernel
def _observe(setup: Setup, rings: Rings, block: int, scratch: Scratch, out: Array) -> None:
    speed, distance, tally = rings.speed[block], rings.distance[block], scratch.tally
    cars, agents, rules = len(speed), len(setup.agent_car), setup.rules
    speed_scale, gap_scale, to_slow = 1 / rules.top_speed, 1 / GAP_VIEW, scratch.new_speed
    if setup.broadcast and agents:
        _find_slow(rules, rings, block, tally[_NEAREST_SLOW], to_slow)
    for agent in range(agents):
        car = setup.agent_car[agent]
        ahead, behind = (car + 1) % cars, (car - 1) % cars
        connected = _scaled(1.0 if setup.agent_car[(agent + 1) % agents] == ahead else 0.0)
        for ring in range(len(out)):
            row = out[ring, agent]
            for column, other in ((_OWN, car), (_AHEAD, ahead), (_BEHIND, behind)):
                row[column] = _scaled(speed[other, ring] * speed_scale)
                row[column + 1] = _scaled((distance[other, ring] - setup.standing) * gap_scale)
            row[_CONNECTED] = connected
            if setup.broadcast:
                row[_STOPPED_DISTANCE] = _scaled(to_slow[car, ring] / rules.length)
                row[_STOPPED_SHARE] = _scaled(tally[_SLOW_CARS, ring] / cars)
                row[_MEAN_SPEED] = _scaled(tally[_SPEED_SUM, ring] / cars * speed_scale)


@kernel
def step(
    setup: Setup,
    rings: Rings,
    scratch: Scratch,
    first: int,
    last: int,
    moving: bool,
    actions: Array,
    observations: Array,
    measures: Array,
) -> None:
    (_, cars, width), rules, tally = rings.position.shape, setup.rules, scratch.tally
    _fill(scratch.cap, rules.top_speed)
    for block in range(first, last):
        low, spent = block * width, rings.spent[block]
        high = min(low + width, len(actions))  # The last block may end in spare rings.
        if moving:
            _advance_with_actions(setup, rings, block, scratch, actions[low:high])
        _fill_tally(rings.speed[block], SLOW * rules.top_speed, tally)
        _observe(setup, rings, block, scratch, observations[low:high])
        for ring in range(high - low):
            total = tally[_SPEED_SUM, ring]
            spent[_METRES, ring] += total if moving else 0.0
            measures[REWARD, low + ring] = total / (cars * rules.top_speed)
            measures[FLOW, low + ring] = 3600 * total / rules.length
            measures[MEAN_SPEED, low + ring] = total / cars
            measures[STOPPED, low + ring] = tally[_HALTED_CARS, ring] / cars
            measures[_FUEL, low + ring] = per_km(spent[_GRAMS, ring], spent[_METRES, ring])
