"""The backward pass through Convoy's step. An emergency stop counts as an ordinary move."""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import VECTOR, f32, inlined, kernel, u64
from traffic_gym.engine.compiler.simd import filled, load, shifted, store, where
from traffic_gym.roads.convoy.gradient.forward import (
    BY_ACCELERATION,
    BY_BOUND,
    BY_GAP,
    BY_LAST,
    BY_REQUEST,
    BY_SPEED,
    GAPS,
    SPEEDS,
    THROUGH_FOLLOWER,
    Actor,
    Penalties,
    Slopes,
    Tape,
    penalty_slopes,
    through_actor,
)
from traffic_gym.roads.convoy.observer import FAR_AHEAD, FORECASTS, IN_LANE, NEAR_AHEAD
from traffic_gym.roads.convoy.rules import (
    BOLD_ACCEL,
    BRAKE,
    LEAST_GAP,
    MARGIN,
    OVER_TOP,
    THROTTLE,
    bold_driver,
    boldest,
    closing_up,
    far_gap,
)
from traffic_gym.roads.convoy.state import (
    ACCEL,
    BRAKING,
    CAR,
    FOLLOWS,
    LENGTH,
    MIN_GAP,
    TAU,
    Setup,
    looped,
)
from traffic_gym.roads.parts.fuel import inertia, khoudari_slopes, truck_limit, truck_limit_slope
from traffic_gym.roads.parts.idm import idm_share


@inlined
def idm_slopes(
    speed: float, ahead: float, gap: float, min_gap: float, tau: float, braking: float
) -> tuple[float, float, float]:
    """The derivatives of `idm_share` by the speed, the speed ahead and the gap."""
    headway, over_gap = tau + (speed - ahead) * braking, f32(1) / max(gap, f32(LEAST_GAP))
    crowded = (min_gap + max(speed * headway, f32(0))) * over_gap
    by_need = where(headway > 0, f32(-2) * crowded * over_gap, f32(0))
    by_free = f32(-4 * OVER_TOP**4) * speed * speed * speed
    return (
        by_free + by_need * (headway + speed * braking),
        -by_need * speed * braking,
        where(gap > f32(LEAST_GAP), f32(2) * crowded * crowded * over_gap, f32(0)),
    )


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


@kernel
def backward(
    setup: Setup,
    vehicles: Array,
    driven: Array,
    actor: Actor,
    tape: Tape,
    penalties: Penalties,
    slopes: Slopes,
) -> None:
    """`vehicles` gives the lengths and the drivers. Only a human's `accel` may be above 0."""
    # The fuel that is stored as motion adds up to a function of the last speeds.
    for car in range(1, setup.cars + 1 if setup.is_v1 else 0):
        stored = inertia(tape.road[-1, SPEEDS, car], vehicles[LENGTH, car] > CAR)
        slopes.of_places[BY_SPEED, car] = -stored / setup.cars
    for step in range(len(tape.actions) - 1, -1, -1):
        if setup.is_v1:
            add_own_costs(setup, tape, driven, step, slopes)
        _through_moves(setup, vehicles, tape.road[step], tape.road[step + 1], slopes.of_places)
        through_bounds(setup, tape, driven, step, penalties, slopes)
        through_actor(actor, tape, step, slopes)
        through_observation(setup, tape, driven, step, actor.delay, slopes)


@inlined
def _through_moves(
    setup: Setup, vehicles: Array, before: Array, after: Array, slopes: Array
) -> None:
    """From the slopes after a step to those before it: its costs, the moves and the humans."""
    seconds, per_second = f32(setup.step_seconds), f32(1 / setup.step_seconds)
    weight = f32(setup.step_seconds / setup.cars)
    of_space, of_delay = weight * f32(setup.space_price), f32(setup.delay_price)
    speed = filled(f32(0))
    for at in range(0, looped(before[SPEEDS]), VECTOR):
        earlier, speed, new = speed, load(before[SPEEDS], at), load(after[SPEEDS], at)
        follows, is_truck = load(vehicles[FOLLOWS], at), load(vehicles[LENGTH], at) > CAR
        fuel = khoudari_slopes(0.5 * (speed + new), (new - speed) * per_second, is_truck)
        by_gap = load(slopes[BY_GAP], at) + of_space * follows
        by_gap_behind = load(slopes[BY_GAP], at + 1) + of_space * load(vehicles[FOLLOWS], at + 1)
        by_mean = 0.5 * (weight * (fuel[0] - of_delay) + seconds * (by_gap_behind - by_gap))
        by_change = per_second * (weight * fuel[1] + load(slopes[BY_ACCELERATION], at))
        by_new = load(slopes[BY_SPEED], at) + load(slopes[THROUGH_FOLLOWER], at + 1)
        by_new = where(new > 0, (by_new + by_mean + by_change) * follows, f32(0))

        seen = speed, shifted(earlier, speed), load(before[GAPS], at)
        driver = load(vehicles[MIN_GAP], at), load(vehicles[TAU], at), load(vehicles[BRAKING], at)
        accel, by_request = load(vehicles[ACCEL], at), by_new * seconds
        own, by_share = idm_slopes(*seen, *driver), accel * by_request
        by_speed = by_mean - by_change + by_new
        if setup.is_v1 and setup.trucks:
            share = idm_share(speed, seen[1], max(seen[2], LEAST_GAP), f32(OVER_TOP), *driver)
            limited = is_truck & (accel * share > truck_limit(speed))
            by_speed += where(limited, by_request * truck_limit_slope(speed), f32(0))
            by_share = where(limited, f32(0), by_share)
        store(slopes[BY_SPEED], at, by_speed + by_share * own[0])
        store(slopes[THROUGH_FOLLOWER], at, by_share * own[1])
        store(slopes[BY_GAP], at, by_gap + by_share * own[2])
        store(slopes[BY_REQUEST], at, by_request)
