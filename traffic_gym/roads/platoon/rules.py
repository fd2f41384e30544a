"""Chandler-type following of several leaders on stochastic-velocity cells (Shimizu et al.).

Speeds are in km/h, accelerations in m/s^2, gains in 1/s. Car 0 leads. Platoons are stored in
blocks of shape (car, platoon), so that the inner loops run over the platoons and vectorise.
"""

from typing import NamedTuple

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import i32, kernel
from traffic_gym.engine.compiler.noise import between, next_salts, salt, uniform_of

STEP_SECONDS = 0.1
CAR_CELLS = 2
KMH_PER_MS = 3.6  # km/h in 1 m/s.
TOP_SPEED = 80.0
ACCELERATION = 2.4
FREE_GAP = 200  # From this many cells on, a car ignores its leaders and accelerates.
BRAKING, HOLDING, RETURNING, CRUISING = 0, 1, 2, 3  # The first car's phases.
_KMH_PER_STEP = STEP_SECONDS * KMH_PER_MS  # The change of speed in a step at 1 m/s^2.

# The paper's Table 1, by the number of leaders followed.
PAPER_GAINS = {
    1: (0.4,),
    2: (0.26667, 0.13333),
    3: (0.2, 0.13333, 0.06667),
    4: (0.16, 0.12, 0.08, 0.04),
}


class PlatoonRules(NamedTuple):
    gains: Array
    cell_speed: float  # The speed at which a car advances a cell in every step.
    leader_brakes: bool


class Platoons(NamedTuple):
    """The state, as arrays of shape (block, platoon) or (block, car, platoon)."""

    key: Array  # The random seed of each platoon.
    step: Array
    position: Array
    speed: Array
    acceleration: Array  # As realised in the last step.
    blocked: Array  # Whether the car's last move found its cell taken.
    past_speed: Array  # (block, step, car, platoon): a circular buffer over the reaction delay.
    past_gap: Array  # (block, step, agent, platoon): the same for the controlled cars' gaps.
    oldest: Array  # (block,): the index of the buffers' oldest step, which drivers react to.
    slowest: Array  # The last car's lowest speed so far.
    phase: Array  # The first car's: BRAKING, HOLDING, RETURNING or CRUISING.
    phase_goal: Array  # The speed to brake to, or the step at which a wait ends.


class PlatoonScratch(NamedTuple):
    salts: Array  # The seeds of this step's random draws.
    desired: Array  # (car, platoon): the desired accelerations.
    sums: Array  # (row, platoon): sums over the cars, for the reward and the metrics.


@kernel
def _drive_first_car(rules: PlatoonRules, platoons: Platoons, block: int, desired: Array) -> None:
    """Set the first car's acceleration: it brakes, holds, regains top speed and cruises in turn."""
    phases, goals, speeds = platoons.phase[block], platoons.phase_goal[block], platoons.speed[block]
    for platoon in range(len(desired)):
        phase, goal = phases[platoon], goals[platoon]
        speed, step = speeds[0, platoon], platoons.step[block, platoon]
        slowed = (phase == BRAKING) & (speed <= goal + 1e-9)
        returned = (phase == RETURNING) & (speed >= TOP_SPEED) & rules.leader_brakes
        waited = ((phase == HOLDING) | (phase == CRUISING)) & (step >= goal)
        if slowed | returned | waited:
            phase = (phase + 1) % 4
            noise = salt(platoons.key[block, platoon], step)
            if phase == BRAKING:
                goal = between(noise, 0, 30.0, 70.0)
            elif phase == HOLDING:
                goal = step + between(noise, 0, 0.0, 5.0) / STEP_SECONDS
            elif phase == CRUISING:
                goal = step + between(noise, 0, 5.0, 25.0) / STEP_SECONDS
            phases[platoon], goals[platoon] = phase, goal
    for platoon in range(len(desired)):
        braking = max(-ACCELERATION, (goals[platoon] - speeds[0, platoon]) / _KMH_PER_STEP)
        otherwise = ACCELERATION if phases[platoon] == RETURNING else 0.0
        desired[platoon] = braking if phases[platoon] == BRAKING else otherwise


@kernel
def follow(rules: PlatoonRules, platoons: Platoons, block: int, desired: Array) -> None:
    """Set every car's desired acceleration. The caller may replace some before `advance`."""
    position, delayed_speed = platoons.position[block], platoons.speed[block]
    if platoons.past_speed.shape[1]:
        delayed_speed = platoons.past_speed[block, platoons.oldest[block]]
    cars, width = position.shape
    _drive_first_car(rules, platoons, block, desired[0])
    for car in range(1, cars):
        own, acceleration = delayed_speed[car], desired[car]
        for platoon in range(width):
            acceleration[platoon] = 0
        for leader in range(min(car, len(rules.gains))):  # Eq. 2.
            gain, ahead = rules.gains[leader] / KMH_PER_MS, delayed_speed[car - 1 - leader]
            for platoon in range(width):
                acceleration[platoon] += gain * (ahead[platoon] - own[platoon])
        for platoon in range(width):  # Section 5.3.2, steps 1 and 2.
            gap = position[car - 1, platoon] - position[car, platoon]
            following = acceleration[platoon]
            acceleration[platoon] = ACCELERATION if i32(gap - CAR_CELLS) >= FREE_GAP else following


@kernel
def _record_history(platoons: Platoons, block: int, agent_car: Array) -> None:
    """Overwrite the oldest step of the delay buffers with the present speeds and gaps."""
    oldest_row = platoons.oldest[block]
    position, speed = platoons.position[block], platoons.speed[block]
    speeds, gaps = platoons.past_speed[block, oldest_row], platoons.past_gap[block, oldest_row]
    for car in range(speed.shape[0]):
        for platoon in range(speed.shape[1]):
            speeds[car, platoon] = speed[car, platoon]
    for row in range(len(agent_car)):
        ahead, own = position[agent_car[row] - 1], position[agent_car[row]]
        for platoon in range(len(own)):
            gaps[row, platoon] = ahead[platoon] - own[platoon] - CAR_CELLS
    platoons.oldest[block] = (oldest_row + 1) % platoons.past_speed.shape[1]


@kernel
def advance(
    rules: PlatoonRules, platoons: Platoons, block: int, scratch: PlatoonScratch, agent_car: Array
) -> None:
    """Record the present for the delay, change the speeds, and move the cars front to back."""
    if platoons.past_speed.shape[1]:
        _record_history(platoons, block, agent_car)
    position, speed = platoons.position[block], platoons.speed[block]
    acceleration, slowest = platoons.acceleration[block], platoons.slowest[block]
    (cars, width), blocked = position.shape, platoons.blocked[block]
    next_salts(platoons.key[block], platoons.step[block], scratch.salts)
    for car in range(cars):
        for platoon in range(width):  # Eq. 25.
            before = speed[car, platoon]
            after = min(max(before + scratch.desired[car, platoon] * _KMH_PER_STEP, 0.0), TOP_SPEED)
            acceleration[car, platoon] = (after - before) * (1 / _KMH_PER_STEP)
            speed[car, platoon] = after
        for platoon in range(width):  # Eq. 26. Until the next loop, `blocked` holds the attempts.
            draw = uniform_of(scratch.salts, platoon, car)
            blocked[car, platoon] = draw * rules.cell_speed < speed[car, platoon]
        own, ahead = position[car], position[car - 1 if car else cars - 1]
        for platoon in range(width):
            tries = blocked[car, platoon]
            moves = tries & ((i32(ahead[platoon] - own[platoon]) > CAR_CELLS) | (car == 0))
            own[platoon] += moves
            blocked[car, platoon] = tries - moves
    for platoon in range(width):
        slowest[platoon] = min(slowest[platoon], speed[cars - 1, platoon])
