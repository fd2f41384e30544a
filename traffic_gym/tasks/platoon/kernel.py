"""The Platoon task's compiled start, action, observation and reward."""

from typing import NamedTuple

from traffic_gym.roads.jit import Array, inlined, kernel
from traffic_gym.roads.noise import between, salt
from traffic_gym.roads.platoon import (
    ACCELERATION,
    CAR_CELLS,
    CRUISING,
    FREE_GAP,
    RETURNING,
    STEP_SECONDS,
    TOP_SPEED,
    PlatoonRules,
    Platoons,
    advance,
    follow,
    moments,
)
from traffic_gym.roads.scaling import put

DECELERATION = 4.8
LEADERS_SEEN = 4
PAPER_START_SPEED = 40.0
NEAREST_GAP, FARTHEST_GAP = 10, 50
GAP_COST, BLOCKED_COST = 0.1, 10.0


class PlatoonSetup(NamedTuple):
    rules: PlatoonRules
    scales: Array
    agent_car: Array
    start_gap: int


class PlatoonScratch(NamedTuple):
    wanted: Array


@kernel
def start(
    setup: PlatoonSetup, platoons: Platoons, scratch: PlatoonScratch, first: int, last: int
) -> None:
    cars = platoons.position.shape[1]
    for platoon in range(first, last):
        platoons.step[platoon] = 0
        platoons.slowest[platoon] = TOP_SPEED
        for car in range(cars):
            platoons.position[platoon, car] = (cars - 1 - car) * (setup.start_gap + CAR_CELLS)
            platoons.acceleration[platoon, car], platoons.blocked[platoon, car] = 0, False
        for moment in range(platoons.past_speed.shape[1]):
            for car in range(cars):
                platoons.past_speed[platoon, moment, car] = TOP_SPEED
            for agent in range(len(setup.agent_car)):
                platoons.past_gap[platoon, moment, agent] = setup.start_gap
        platoons.phase[platoon] = CRUISING if setup.rules.leader_brakes else RETURNING
        wait = between(salt(platoons.key[platoon], -2), 0, 0.0, 20.0)
        platoons.phase_goal[platoon] = wait / STEP_SECONDS
        if not setup.rules.leader_brakes:
            platoons.past_speed[platoon, 0, 0] = PAPER_START_SPEED


@inlined
def _gap(platoons: Platoons, platoon: int, car: int) -> int:
    return platoons.position[platoon, car - 1] - platoons.position[platoon, car] - CAR_CELLS


@inlined
def _spacing_cost(platoons: Platoons, platoon: int, car: int) -> float:
    # Without this cost, pushing on at top speed would be free.
    gap = _gap(platoons, platoon, car)
    outside = max(NEAREST_GAP - gap, gap - FARTHEST_GAP, 0)
    return GAP_COST * outside + BLOCKED_COST * platoons.blocked[platoon, car]


@inlined
def _roughness(platoons: Platoons, platoon: int, front: int) -> float:
    """The mean squared acceleration of a car and all behind it."""
    acceleration = platoons.acceleration[platoon, front:]
    total = 0.0
    for car in range(len(acceleration)):
        total += acceleration[car] * acceleration[car]
    return total / len(acceleration)


@inlined
def _observe(setup: PlatoonSetup, platoons: Platoons, platoon: int, out: Array) -> None:
    now, oldest = moments(platoons, platoon)
    seen, scales = platoons.past_speed[platoon, oldest], setup.scales
    for agent in range(len(out)):
        row, car = out[agent], setup.agent_car[agent]
        platoons.past_gap[platoon, now, agent] = _gap(platoons, platoon, car)
        for leader in range(LEADERS_SEEN):
            lead = seen[car - 1 - leader] - seen[car] if leader < car else 0.0
            put(row, scales, leader, lead + TOP_SPEED)
        gap = min(platoons.past_gap[platoon, oldest, agent], FREE_GAP)
        column = put(row, scales, LEADERS_SEEN, gap)
        column = put(row, scales, column, seen[car])
        put(row, scales, column, max(platoons.acceleration[platoon, car] + DECELERATION, 0.0))


@inlined
def _measure(setup: PlatoonSetup, platoons: Platoons, platoon: int, figures: Array) -> None:
    speed = platoons.past_speed[platoon, moments(platoons, platoon)[0]]
    position, cars, agents = platoons.position[platoon], len(speed), len(setup.agent_car)
    total, stopped, blocked, spacing = 0.0, 0, 0, 0.0
    for car in range(cars):
        total += speed[car]
        stopped += speed[car] == 0
        blocked += platoons.blocked[platoon, car]
    for agent in range(agents):
        spacing += _spacing_cost(platoons, platoon, setup.agent_car[agent])
    front = setup.agent_car[0] if agents else 1
    figures[0, platoon] = -_roughness(platoons, platoon, front) - spacing / max(agents, 1)
    density = (cars - 1) / (position[0] - position[cars - 1])
    figures[1, platoon] = density * total / (cars * setup.rules.cell_speed)
    figures[2, platoon] = total / cars
    figures[3, platoon] = stopped / cars
    figures[4, platoon] = TOP_SPEED - platoons.slowest[platoon]
    figures[5, platoon] = blocked


@kernel
def step(
    setup: PlatoonSetup,
    platoons: Platoons,
    scratch: PlatoonScratch,
    first: int,
    last: int,
    moving: bool,
    actions: Array,
    observations: Array,
    figures: Array,
) -> None:
    for platoon in range(first, last):
        if moving:
            follow(setup.rules, platoons, platoon, scratch.wanted)
            for agent in range(actions.shape[1]):
                action = actions[platoon, agent]
                push = ACCELERATION * max(action, 0.0) + DECELERATION * min(action, 0.0)
                scratch.wanted[setup.agent_car[agent]] = push
            advance(setup.rules, platoons, platoon, scratch.wanted)
        _observe(setup, platoons, platoon, observations[platoon])
        _measure(setup, platoons, platoon, figures)


@kernel
def local_rewards(setup: PlatoonSetup, platoons: Platoons, out: Array) -> None:
    """The reward that each controlled car would get if it were the only one."""
    for platoon in range(len(out)):
        for agent in range(out.shape[1]):
            car = setup.agent_car[agent]
            cost = _roughness(platoons, platoon, car) + _spacing_cost(platoons, platoon, car)
            out[platoon, agent] = -cost
