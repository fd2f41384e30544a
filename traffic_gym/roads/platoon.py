"""Chandler-type following of several leaders on stochastic-velocity cells (Shimizu et al.).

Speeds are in km/h, accelerations in m/s^2, gains in 1/s. Car 0 leads.
"""

from typing import NamedTuple

from traffic_gym.roads.jit import Array, inlined, kernel
from traffic_gym.roads.noise import between, salt, uniform

STEP_SECONDS = 0.1
CELL_METRES = 3.0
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
_PHASE_DRAW = -2


class PlatoonRules(NamedTuple):
    gains: Array
    cell_speed: float  # The speed at which a car advances a cell in every step.
    leader_brakes: bool


class Platoons(NamedTuple):
    """Arrays of shape (platoon,), (platoon, car) or (platoon, moment, car).

    The moments are a circular record of the last `delay + 1` steps.
    """

    key: Array
    step: Array
    position: Array
    past_speed: Array
    past_gap: Array  # (platoon, moment, agent)
    acceleration: Array  # As realised in the last step.
    blocked: Array
    slowest: Array  # The last car's lowest speed so far.
    phase: Array
    phase_goal: Array  # The speed to brake to, or the step at which a wait ends.


@inlined
def moments(platoons: Platoons, platoon: int) -> tuple[int, int]:
    """Where the record holds the present, and the oldest moment, which drivers react to."""
    kept = platoons.past_speed.shape[1]
    now = platoons.step[platoon] % kept
    return now, now + 1 if now + 1 < kept else 0


@inlined
def _lead(rules: PlatoonRules, platoons: Platoons, platoon: int, speed: float) -> float:
    """The leader's acceleration: it brakes, holds, returns to top speed and cruises, in turn."""
    phase, goal, step = (
        platoons.phase[platoon],
        platoons.phase_goal[platoon],
        platoons.step[platoon],
    )
    if phase == BRAKING:
        finished = speed <= goal + 1e-9
    elif phase == RETURNING:
        finished = rules.leader_brakes and speed >= TOP_SPEED
    else:
        finished = step >= goal
    if finished:
        phase = (phase + 1) % 4
        noise = salt(platoons.key[platoon], step)
        if phase == BRAKING:
            goal = between(noise, _PHASE_DRAW, 30.0, 70.0)
        elif phase == HOLDING:
            goal = step + between(noise, _PHASE_DRAW, 0.0, 5.0) / STEP_SECONDS
        elif phase == CRUISING:
            goal = step + between(noise, _PHASE_DRAW, 5.0, 25.0) / STEP_SECONDS
        platoons.phase[platoon], platoons.phase_goal[platoon] = phase, goal
    if phase == BRAKING:
        return max(-ACCELERATION, (goal - speed) / _KMH_PER_STEP)
    return ACCELERATION if phase == RETURNING else 0.0


@inlined
def follow(rules: PlatoonRules, platoons: Platoons, platoon: int, wanted: Array) -> None:
    """Set the acceleration that every car wants. The caller may replace some before `advance`."""
    now, oldest = moments(platoons, platoon)
    seen, position = platoons.past_speed[platoon, oldest], platoons.position[platoon]
    wanted[0] = _lead(rules, platoons, platoon, platoons.past_speed[platoon, now, 0])
    for car in range(1, len(wanted)):
        pull = 0.0
        for leader in range(min(car, len(rules.gains))):
            pull += rules.gains[leader] * (seen[car - 1 - leader] - seen[car])
        free = position[car - 1] - position[car] - CAR_CELLS >= FREE_GAP
        wanted[car] = ACCELERATION if free else pull * (1 / KMH_PER_MS)


@inlined
def advance(rules: PlatoonRules, platoons: Platoons, platoon: int, wanted: Array) -> None:
    """Change the speeds, then move the cars front to back."""
    now, oldest = moments(platoons, platoon)
    before, after = platoons.past_speed[platoon, now], platoons.past_speed[platoon, oldest]
    position, blocked = platoons.position[platoon], platoons.blocked[platoon]
    acceleration = platoons.acceleration[platoon]
    noise = salt(platoons.key[platoon], platoons.step[platoon])
    platoons.step[platoon] += 1
    ahead = position[0] + CAR_CELLS + 1
    for car in range(len(position)):
        speed = min(max(before[car] + wanted[car] * _KMH_PER_STEP, 0.0), TOP_SPEED)
        acceleration[car] = (speed - before[car]) * (1 / _KMH_PER_STEP)
        after[car] = speed
        tries = uniform(noise, car) * rules.cell_speed < speed
        room = ahead - position[car] > CAR_CELLS
        blocked[car] = tries & (not room)
        ahead = position[car] + (tries & room)
        position[car] = ahead
    platoons.slowest[platoon] = min(platoons.slowest[platoon], after[len(after) - 1])
