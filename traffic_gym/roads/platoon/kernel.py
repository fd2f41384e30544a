"""The Platoon task's compiled start, action, observation and reward."""

from typing import NamedTuple

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import inlined, kernel
from traffic_gym.engine.compiler.noise import between, salt
from traffic_gym.engine.compiler.outputs import (
    FIRST_OWN_METRIC,
    FLOW,
    MEAN_SPEED,
    REWARD,
    STOPPED,
    put,
)
from traffic_gym.roads.platoon.rules import (
    ACCELERATION,
    CAR_CELLS,
    CRUISING,
    FREE_GAP,
    RETURNING,
    STEP_SECONDS,
    TOP_SPEED,
    PlatoonRules,
    Platoons,
    PlatoonScratch,
    advance,
    follow,
)

DECELERATION = 4.8  # m/s^2 at an action of -1.
LEADERS_OBSERVED = 4
PAPER_START_SPEED = 40.0  # The first car's km/h in Shimizu et al., section 6.
_NEAREST_GAP, _FARTHEST_GAP = 10, 50  # A gap outside this range of cells is penalised.
_GAP_COST, _BLOCKED_COST = 0.1, 10.0
_SPEED_DROP, _BLOCKED_MOVES = FIRST_OWN_METRIC, FIRST_OWN_METRIC + 1
SUMS = 5  # The rows of `scratch.sums`. _ROUGHNESS is the sum of squared accelerations.
_SPEED_SUM, _STOPPED_CARS, _BLOCKED, _ROUGHNESS, _SPACING_COST = range(SUMS)


class PlatoonSetup(NamedTuple):
    rules: PlatoonRules
    scales: Array  # Each feature's factor for scaling it to [-1, 1].
    agent_car: Array
    scored_car: Array  # The cars that the reward treats as controlled, even if none is.
    start_gap: int
    obeys: bool = True  # If False, actions are ignored.


@kernel
def start(
    setup: PlatoonSetup, platoons: Platoons, scratch: PlatoonScratch, first: int, last: int
) -> None:
    _, cars, width = platoons.position.shape
    for block in range(first, last):
        platoons.past_speed[block] = platoons.speed[block] = platoons.slowest[block] = TOP_SPEED
        platoons.step[block] = platoons.acceleration[block] = platoons.blocked[block] = 0
        platoons.past_gap[block] = setup.start_gap
        platoons.phase[block] = CRUISING if setup.rules.leader_brakes else RETURNING
        for platoon in range(width):
            for car in range(cars):
                cell = (cars - 1 - car) * (setup.start_gap + CAR_CELLS)
                platoons.position[block, car, platoon] = cell
            wait = between(salt(platoons.key[block, platoon], -2), 0, 0.0, 20.0)
            platoons.phase_goal[block, platoon] = wait / STEP_SECONDS
            if not setup.rules.leader_brakes:
                platoons.speed[block, 0, platoon] = PAPER_START_SPEED


@inlined
def _spacing_cost(position: Array, blocked: Array, car: int, platoon: int) -> float:
    """Penalise a bad gap and a blocked move. Otherwise, holding top speed would cost nothing."""
    gap = position[car - 1, platoon] - position[car, platoon] - CAR_CELLS
    outside = max(_NEAREST_GAP - gap, gap - _FARTHEST_GAP, 0)
    return _GAP_COST * outside + _BLOCKED_COST * blocked[car, platoon]


@kernel
def _observe(setup: PlatoonSetup, platoons: Platoons, block: int, out: Array) -> None:
    position, speeds, scales = platoons.position[block], platoons.speed[block], setup.scales
    delayed, oldest_row = platoons.past_speed.shape[1] > 0, platoons.oldest[block]
    if delayed:
        speeds = platoons.past_speed[block, oldest_row]
    for agent in range(out.shape[1]):
        car = setup.agent_car[agent]
        for platoon in range(out.shape[0]):
            row, speed = out[platoon, agent], speeds[car, platoon]
            for leader in range(LEADERS_OBSERVED):
                difference = speeds[car - 1 - leader, platoon] - speed if leader < car else 0.0
                put(row, scales, leader, difference + TOP_SPEED)
            gap = position[car - 1, platoon] - position[car, platoon] - CAR_CELLS
            if delayed:
                gap = platoons.past_gap[block, oldest_row, agent, platoon]
            column = put(row, scales, LEADERS_OBSERVED, min(gap, FREE_GAP))
            column = put(row, scales, column, speed)
            acceleration = platoons.acceleration[block, car, platoon]
            put(row, scales, column, max(acceleration + DECELERATION, 0.0))


@kernel
def _fill_sums(platoons: Platoons, block: int, front: int, agent_car: Array, sums: Array) -> None:
    position, speed = platoons.position[block], platoons.speed[block]
    (cars, width), blocked = speed.shape, platoons.blocked[block]
    sums[:] = 0
    for car in range(cars):
        for platoon in range(width):
            sums[_SPEED_SUM, platoon] += speed[car, platoon]
            sums[_STOPPED_CARS, platoon] += speed[car, platoon] == 0
            sums[_BLOCKED, platoon] += blocked[car, platoon]
    for car in range(front, cars):  # Only the first scored car and those behind it count.
        acceleration = platoons.acceleration[block, car]
        for platoon in range(width):
            sums[_ROUGHNESS, platoon] += acceleration[platoon] * acceleration[platoon]
    for agent in range(len(agent_car)):
        car = agent_car[agent]
        for platoon in range(width):
            sums[_SPACING_COST, platoon] += _spacing_cost(position, blocked, car, platoon)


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
    measures: Array,
) -> None:
    _, cars, width = platoons.position.shape
    agents, sums = len(setup.agent_car) * setup.obeys, scratch.sums
    front, scored = cars, len(setup.scored_car)
    for car in setup.scored_car:
        front = min(front, car)
    for block in range(first, last):
        low = block * width
        high = min(low + width, len(actions))  # The last block may end in spare platoons.
        if moving:
            follow(setup.rules, platoons, block, scratch.desired)
            block_actions = actions[low:high]
            for agent in range(agents):
                desired = scratch.desired[setup.agent_car[agent]]
                for platoon in range(len(block_actions)):
                    action = block_actions[platoon, agent]
                    desired[platoon] = action * (ACCELERATION if action > 0 else DECELERATION)
            advance(setup.rules, platoons, block, scratch, setup.agent_car)
        _observe(setup, platoons, block, observations[low:high])
        _fill_sums(platoons, block, front, setup.scored_car, sums)
        out, position = measures[:, low:high], platoons.position[block]
        for platoon in range(high - low):
            roughness = sums[_ROUGHNESS, platoon] * (1 / (cars - front))
            mean_speed = sums[_SPEED_SUM, platoon] * (1 / cars)
            density = (cars - 1) / (position[0, platoon] - position[cars - 1, platoon])
            out[REWARD, platoon] = -roughness - sums[_SPACING_COST, platoon] * (1 / scored)
            out[FLOW, platoon] = density * mean_speed * (1 / setup.rules.cell_speed)
            out[MEAN_SPEED, platoon] = mean_speed
            out[STOPPED, platoon] = sums[_STOPPED_CARS, platoon] / cars
            out[_SPEED_DROP, platoon] = TOP_SPEED - platoons.slowest[block, platoon]
            out[_BLOCKED_MOVES, platoon] = sums[_BLOCKED, platoon]


@kernel
def local_rewards(setup: PlatoonSetup, platoons: Platoons, sums: Array, out: Array) -> None:
    """Write the reward that each controlled car would get if it were the only one."""
    blocks, cars, width = platoons.position.shape
    for block in range(blocks):
        for agent in range(out.shape[1]):
            car = setup.agent_car[agent]
            _fill_sums(platoons, block, car, setup.agent_car[agent : agent + 1], sums)
            for platoon in range(min(width, len(out) - block * width)):
                roughness = sums[_ROUGHNESS, platoon] / (cars - car)
                out[block * width + platoon, agent] = -roughness - sums[_SPACING_COST, platoon]
