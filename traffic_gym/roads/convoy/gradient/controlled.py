"""The backward pass through a controlled car's bounds and its own costs."""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiling.jit import f32, inlined, u64
from traffic_gym.roads.convoy.following import (
    BOLD_ACCEL,
    BRAKE,
    THROTTLE,
    bold_driver,
    boldest,
    closing_up,
    far_gap,
)
from traffic_gym.roads.convoy.gradient.derivatives import idm_slopes
from traffic_gym.roads.convoy.gradient.penalties import Penalties, penalty_slopes
from traffic_gym.roads.convoy.gradient.state import (
    BY_ACCELERATION,
    BY_BOUND,
    BY_GAP,
    BY_LAST,
    BY_REQUEST,
    BY_SPEED,
    GAPS,
    SPEEDS,
    Slopes,
    Tape,
)
from traffic_gym.roads.convoy.own_costs import MARGIN
from traffic_gym.roads.convoy.state import Setup


@inlined
def _seen(tape: Tape, step: int, car: int) -> tuple[float, float, float]:
    now = tape.road[step]
    return now[SPEEDS, car], now[SPEEDS, car - u64(1)], now[GAPS, car]


@inlined
def add_own_costs(setup: Setup, tape: Tape, driven: Array, step: int, slopes: Slopes) -> None:
    """Add a step's margin and jerk costs to the slopes of its accelerations."""
    per_second = f32(1 / setup.step_seconds)
    of_margin = f32(2 * setup.margin_price * setup.step_seconds / len(driven))
    of_jerk = f32(2 * setup.jerk_price / len(driven)) * per_second
    for agent in range(len(driven)):
        car = u64(driven[agent])
        speed, ahead, gap = _seen(tape, step, car)
        acceleration = (tape.road[step + 1, SPEEDS, car] - speed) * per_second
        last = (speed - tape.road[max(step - 1, 0), SPEEDS, car]) * per_second
        within = acceleration - boldest(setup, speed, ahead, gap) + f32(MARGIN)
        margin, jerk = of_margin * within * (0 < within < MARGIN), of_jerk * (acceleration - last)
        slopes.of_places[BY_ACCELERATION, car] += margin + jerk
        slopes.of_own[BY_BOUND, agent], slopes.of_own[BY_LAST, agent] = -margin, -jerk


@inlined
def through_bounds(
    setup: Setup, tape: Tape, driven: Array, step: int, penalties: Penalties, slopes: Slopes
) -> None:
    """From the slopes of a step's bounded accelerations to those of its actions."""
    places, weight = slopes.of_places, f32(setup.step_seconds / len(driven))
    for agent in range(len(driven)):
        car, action = u64(driven[agent]), tape.actions[step, agent]
        (speed, ahead, gap), unit = _seen(tape, step, car), f32(THROTTLE if action > 0 else BRAKE)
        asked, most, far = action * unit, boldest(setup, speed, ahead, gap), f32(far_gap(speed))
        least = f32(closing_up(speed, ahead) if gap > far else -BRAKE)
        bounded = min(max(min(asked, f32(THROTTLE)), least), most)
        taken_off = weight * f32(2 * penalties.overridden) * (asked - bounded)
        by_bounded = places[BY_REQUEST, car] - taken_off
        slopes.of_pushes[step, agent] = unit * (by_bounded if bounded == asked else taken_off)
        by_most = slopes.of_own[BY_BOUND, agent] + by_bounded * (bounded == most)
        by_share = f32(BOLD_ACCEL) * by_most
        bold = idm_slopes(speed, ahead, gap, *bold_driver(setup))
        own = penalty_slopes(penalties, speed, ahead, gap)
        places[BY_SPEED, car] += by_share * bold[0] + weight * own[0]
        places[BY_SPEED, car - u64(1)] += by_share * bold[1] + weight * own[1]
        places[BY_GAP, car] += by_share * bold[2] + weight * own[2]
        places[BY_ACCELERATION, car] = slopes.of_own[BY_LAST, agent]
