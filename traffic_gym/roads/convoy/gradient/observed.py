"""The backward pass through what a controlled car observes."""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiling.jit import f32, inlined, u64
from traffic_gym.roads.convoy.gradient.state import (
    BY_ACCELERATION,
    BY_GAP,
    BY_SPEED,
    GAPS,
    SPEEDS,
    Slopes,
    Tape,
)
from traffic_gym.roads.convoy.observer import IN_LANE
from traffic_gym.roads.convoy.preview import FAR_AHEAD, FORECASTS, NEAR_AHEAD
from traffic_gym.roads.convoy.state import Setup

_LEADER = len(IN_LANE)  # The preview's first column.
_AHEAD = _LEADER + 1 + FORECASTS


@inlined
def through_observation(
    setup: Setup, tape: Tape, driven: Array, step: int, delay: int, slopes: Slopes
) -> None:
    """From the slopes of what the cars measured before a step to those of the road's state."""
    by_speed, by_gap = slopes.of_places[BY_SPEED], slopes.of_places[BY_GAP]
    for agent in range(len(driven)):
        car, seen = u64(driven[agent]), slopes.of_observations[step + delay, agent]
        for column in range(len(seen)):  # Outside its range, a column has no slope.
            seen[column] *= setup.scales[column] * (abs(tape.observations[step, agent, column]) < 1)
        behind = min(car + u64(1), u64(setup.cars))  # With no follower, a car sees its own speed.
        over_speed = f32(1) / (tape.road[step, SPEEDS, car] + f32(2))
        by_time_gap = seen[5] * over_speed
        by_speed[car] += seen[0] - seen[4] - by_time_gap * tape.road[step, GAPS, car] * over_speed
        by_gap[car] += seen[1] + by_time_gap
        slopes.of_places[BY_ACCELERATION, car] += seen[2]
        by_speed[car - u64(1)] += seen[3] + seen[4]
        by_speed[behind] += seen[6]
        by_gap[behind] += seen[7] * (behind != car)
        if len(seen) > _LEADER:  # No car moves the leader, so its slope is never read.
            for column in range(_LEADER, _AHEAD + 2):
                by_speed[car] -= seen[column]
            by_speed[max(driven[agent] - NEAR_AHEAD, 0)] += seen[_AHEAD]
            by_speed[max(driven[agent] - FAR_AHEAD, 0)] += seen[_AHEAD + 1]
