"""The backward pass through Convoy's step. An emergency stop counts as an ordinary move."""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiling.jit import VECTOR, f32, inlined, kernel
from traffic_gym.engine.compiling.simd import filled, load, shifted, store, where
from traffic_gym.roads.convoy.following import LEAST_GAP, OVER_TOP
from traffic_gym.roads.convoy.gradient.acting import through_actor
from traffic_gym.roads.convoy.gradient.controlled import add_own_costs, through_bounds
from traffic_gym.roads.convoy.gradient.derivatives import idm_slopes
from traffic_gym.roads.convoy.gradient.observed import through_observation
from traffic_gym.roads.convoy.gradient.penalties import Penalties
from traffic_gym.roads.convoy.gradient.state import (
    BY_ACCELERATION,
    BY_GAP,
    BY_REQUEST,
    BY_SPEED,
    GAPS,
    SPEEDS,
    THROUGH_FOLLOWER,
    Actor,
    Slopes,
    Tape,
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
