"""Chandler-type following of several leaders on stochastic-velocity cells (Shimizu et al.).

Speeds are in km/h, accelerations in m/s^2, gains in 1/s. Car 0 leads. As on the ring, platoons
are stored in blocks of shape (car, platoon) and inner loops run over the platoons.
"""

from typing import NamedTuple

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import i32, kernel
from traffic_gym.engine.compiler.noise import between, next_salts, salt, uniform_of

STEP_SECONDS = 0.1
CAR_CELLS = 2
KMH_PER_MS = 3.6
TOP_SPEED = 80.0
ACCELERATION = 2.4
FREE_GAP = 200
BRAKING, HOLDING, RETURNING, CRUISING = 0, 1, 2, 3

# The paper's Table 1, by the number of leaders followed.
PAPER_GAINS = {
    1: (0.4,),
    2: (0.26667, 0.13333),
    3: (0.2, 0.13333, 0.06667),
    4: (0.16, 0.12, 0.08, 0.04),
}

_KMH_PER_STEP = STEP_SECONDS * KMH_PER_MS


class PlatoonRules(NamedTuple):
    gains: Array
    cell_speed: float  # The speed at which a car advances a cell in every step.
    leader_brakes: bool


class Platoons(NamedTuple):
    """Arrays of shape (block, platoon), (block, car, platoon) or (block, moment, car, platoon).

    The moments are a circular record of the `delay` steps before the present.
    """

    key: Array
    step: Array
    position: Array
    speed: Array
    acceleration: Array  # As realised in the last step.
    blocked: Array
    past_speed: Array
    past_gap: Array  # Of the controlled cars only.
    oldest: Array  # (block,): the moment that drivers react to.
    slowest: Array  # The last car's lowest speed so far.
    phase: Array
    phase_goal: Array  # The speed to brake to, or the step at which a wait ends.


class PlatoonScratch(NamedTuple):
    salts: Array
    wanted: Array
    sums: Array


@kernel
def _lead(rules: PlatoonRules, platoons: Platoons, block: int, wanted: Array) -> None:
    """The leader brakes, holds, returns to top speed and cruises, in turn."""
    phases, goals, speeds = platoons.phase[block], platoons.phase_goal[block], platoons.speed[block]
    for platoon in range(len(wanted)):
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
    for platoon in range(len(wanted)):
        braking = max(-ACCELERATION, (goals[platoon] - speeds[0, platoon]) / _KMH_PER_STEP)
        otherwise = ACCELERATION if phases[platoon] == RETURNING else 0.0
        wanted[platoon] = braking if phases[platoon] == BRAKING else otherwise


@kernel
def follow(rules: PlatoonRules, platoons: Platoons, block: int, wanted: Array) -> None:
    """Set the acceleration that every car wants. The caller may replace some before `advance`."""
    position, seen = platoons.position[block], platoons.speed[block]
    if platoons.past_speed.shape[1]:
        seen = platoons.past_speed[block, platoons.oldest[block]]
    cars, width = position.shape
    _lead(rules, platoons, block, wanted[0])
    for car in range(1, cars):
        own, acceleration = seen[car], wanted[car]
        for platoon in range(width):
            acceleration[platoon] = 0
        for leader in range(min(car, len(rules.gains))):
            gain, ahead = rules.gains[leader] / KMH_PER_MS, seen[car - 1 - leader]
            for platoon in range(width):
                acceleration[platoon] += gain * (ahead[platoon] - own[platoon])
        for platoon in range(width):
            gap, following = (
                position[car - 1, platoon] - position[car, platoon],
                acceleration[platoon],
            )
            acceleration[platoon] = ACCELERATION if i32(gap - CAR_CELLS) >= FREE_GAP else following


@kernel
def _remember(platoons: Platoons, block: int, watched: Array) -> None:
    """Overwrite the oldest moment with the present."""
    moment, position, speed = (
        platoons.oldest[block],
        platoons.position[block],
        platoons.speed[block],
    )
    speeds, gaps = platoons.past_speed[block, moment], platoons.past_gap[block, moment]
    for car in range(speed.shape[0]):
        for platoon in range(speed.shape[1]):
            speeds[car, platoon] = speed[car, platoon]
    for row in range(len(watched)):
        ahead, own = position[watched[row] - 1], position[watched[row]]
        for platoon in range(len(own)):
            gaps[row, platoon] = ahead[platoon] - own[platoon] - CAR_CELLS
    platoons.oldest[block] = (moment + 1) % platoons.past_speed.shape[1]


@kernel
def advance(
    rules: PlatoonRules, platoons: Platoons, block: int, scratch: PlatoonScratch, watched: Array
) -> None:
    """Change the speeds, then move the cars front to back. Gaps are recorded for `watched`."""
    if platoons.past_speed.shape[1]:
        _remember(platoons, block, watched)
    position, speed, blocked = (
        platoons.position[block],
        platoons.speed[block],
        platoons.blocked[block],
    )
    acceleration, slowest = platoons.acceleration[block], platoons.slowest[block]
    cars, width = position.shape
    next_salts(platoons.key[block], platoons.step[block], scratch.salts)
    for car in range(cars):
        for platoon in range(width):
            before = speed[car, platoon]
            after = min(max(before + scratch.wanted[car, platoon] * _KMH_PER_STEP, 0.0), TOP_SPEED)
            acceleration[car, platoon] = (after - before) * (1 / _KMH_PER_STEP)
            speed[car, platoon] = after
        for platoon in range(width):
            draw = uniform_of(scratch.salts, platoon, car)
            blocked[car, platoon] = draw * rules.cell_speed < speed[car, platoon]  # So far: tries.
        own, ahead = position[car], position[car - 1 if car else cars - 1]
        for platoon in range(width):
            tries = blocked[car, platoon]
            moves = tries & ((i32(ahead[platoon] - own[platoon]) > CAR_CELLS) | (car == 0))
            own[platoon] += moves
            blocked[car, platoon] = tries - moves
    for platoon in range(width):
        slowest[platoon] = min(slowest[platoon], speed[cars - 1, platoon])
