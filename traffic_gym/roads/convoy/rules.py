"""One step within a lane: the IDM, the bounds on a controlled car's acceleration, and the move.

The IDM is the CIRCLES project's (Lichtlé et al.), without its noise. `ahead` is the speed ahead.
"""

import math

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import VECTOR, f32, f64, inlined, kernel, u64
from traffic_gym.engine.compiler.simd import (
    bits,
    cast,
    filled,
    load,
    prefetch,
    shifted,
    store,
    where,
)
from traffic_gym.roads.convoy.leader import drive_at
from traffic_gym.roads.convoy.state import (
    ACCEL,
    ACCELERATION,
    AGENT,
    BRAKING,
    CAR,
    FOLLOWS,
    GAP,
    LENGTH,
    MIN_GAP,
    OVERRIDDEN,
    SPEED,
    STEP_SPEED,
    TAU,
    TOP_SPEED,
    VEHICLE_ROWS,
    Convoys,
    Setup,
    loop_length,
)
from traffic_gym.roads.parts.fuel import truck_limit
from traffic_gym.roads.parts.idm import idm_share

LEAST_GAP = 0.1  # Metres. A follower that would come closer makes an emergency stop.
THROTTLE, BRAKE = 1.5, 3.0  # The m/s^2 of the actions 1 and -1.
OVER_TOP = 1 / TOP_SPEED  # The IDM's 1 / v0.
_ROW_COUNT = len(VEHICLE_ROWS)
BOLD_ACCEL, _BOLD_TAU = 3.0, 0.6  # The "bold IDM", whose acceleration no controlled car may exceed.
FAR, FAR_SECONDS = 120.0, 6.0  # m and s. A controlled car must close up beyond both gaps.
MARGIN = 0.5  # m/s^2 below the upper bound, within which a controlled car pays the margin cost.
# Columns of `Convoys.notes`. _COMMAND is written only under an actuator lag.
_UPPER_BOUND, _IS_FAR, _LAST_ACCELERATION, _COMMAND = NOTES = range(4)


@inlined
def idm(vehicles: Array, car: int, ahead: float, gap: float) -> float:
    """Return the IDM acceleration of `car` at this gap behind a vehicle at the speed `ahead`."""
    driver = vehicles[MIN_GAP, car], vehicles[TAU, car], vehicles[BRAKING, car]
    situation = vehicles[SPEED, car], ahead, max(gap, f32(LEAST_GAP))
    return vehicles[ACCEL, car] * idm_share(*situation, f32(OVER_TOP), *driver)


@kernel
def follow(seconds: float, vehicles: Array, new_speeds: Array, interaction: Array) -> None:
    """Write each follower's new speed under the IDM, and the IDM's interaction term."""
    speed = filled(f32(0))
    for at in range(0, loop_length(new_speeds), VECTOR):
        before, speed, accel = speed, load(vehicles[SPEED], at), load(vehicles[ACCEL], at)
        situation = speed, shifted(before, speed), max(load(vehicles[GAP], at), LEAST_GAP)
        driver = load(vehicles[MIN_GAP], at), load(vehicles[TAU], at), load(vehicles[BRAKING], at)
        acceleration = accel * idm_share(*situation, f32(OVER_TOP), *driver)
        free = (speed * OVER_TOP) * (speed * OVER_TOP)
        store(interaction, at, accel * (1 - free * free) - acceleration)
        new_speed = max(speed + acceleration * seconds, 0) * load(vehicles[FOLLOWS], at)
        store(new_speeds, at, new_speed)


@inlined
def command(setup: Setup, roads: Convoys, road: int, new_speeds: Array, actions: Array) -> None:
    """Overwrite the IDM's `new_speeds` for controlled cars and leaders, and apply v1's limits."""
    vehicles, driven = roads.vehicles[road], roads.driven[road]
    if setup.is_v1 and setup.trucks:
        _limit_trucks(setup.step_seconds, vehicles, new_speeds)
    stride, overridden = 1 + (len(actions) > len(driven)), 0
    for index in range(len(driven)):
        car = u64(driven[index])
        agent, gap = u64(roads.tags[road, AGENT, car]), vehicles[GAP, car]
        speed, ahead = vehicles[SPEED, car], vehicles[SPEED, car - u64(1)]
        limit, is_far = upper_bound(setup, speed, ahead, gap), gap > far_gap(speed)
        if setup.is_v1:
            notes, last = roads.notes[road, agent], vehicles[ACCELERATION, car]
            notes[_UPPER_BOUND], notes[_IS_FAR], notes[_LAST_ACCELERATION] = limit, is_far, last
        if setup.obeys:
            action = f32(actions[u64(stride) * agent])
            request = action * f32(action_unit(action))
            acceleration = min(close_up(request, is_far, speed, ahead), limit)
            acceleration = within_braking(setup, acceleration)
            overridden += acceleration != request
            if setup.lag_share:
                roads.notes[road, agent, _COMMAND] = acceleration
                acceleration += f32(setup.lag_share) * (vehicles[ACCELERATION, car] - acceleration)
            new_speeds[car] = max(speed + acceleration * f32(setup.step_seconds), f32(0))
    roads.totals[road, OVERRIDDEN] = overridden
    if setup.max_braking:
        _limit_braking(setup.max_braking * setup.step_seconds, vehicles, new_speeds)
    time = (roads.step[road] + 1) * setup.step_seconds
    for lane in range(setup.lanes):
        leader_speed = drive_at(setup, roads.key[road], roads.leaders[road, lane], time)[0]
        new_speeds[roads.first[road, lane]] = leader_speed


@inlined
def action_unit(action: float) -> float:
    """Return the m/s^2 that one unit of this action asks for."""
    return where(action > 0, THROTTLE, BRAKE)


@inlined
def upper_bound(setup: Setup, speed: float, ahead: float, gap: float) -> float:
    """Return a controlled car's highest allowed acceleration: the bold IDM's."""
    situation = speed, ahead, max(gap, f32(LEAST_GAP))
    return f32(BOLD_ACCEL) * idm_share(*situation, f32(OVER_TOP), *bold_driver(setup))


@inlined
def bold_driver(setup: Setup) -> tuple[float, float, float]:
    """Return the bold IDM's `min_gap`, `tau` and `braking`."""
    return f32(setup.min_gap), f32(_BOLD_TAU), f32(0.5 / math.sqrt(BOLD_ACCEL * setup.decel))


@inlined
def far_gap(speed: float) -> float:
    """Return the gap beyond which a controlled car must close up."""
    return max(FAR, FAR_SECONDS * speed)


@inlined
def close_up(request: float, is_far: bool, speed: float, ahead: float) -> float:
    """Apply the lower bound: a car far behind speeds up until it is 2 m/s faster than `ahead`."""
    return where(is_far, max(request, f32(0.5) * (speed < ahead + 2)), request)


@inlined
def within_braking(setup: Setup, acceleration: float) -> float:
    """Return the acceleration, raised to any limit on braking."""
    return max(acceleration, f32(-setup.max_braking)) if setup.max_braking else acceleration


@kernel
def _limit_braking(largest_drop: float, vehicles: Array, new_speeds: Array) -> None:
    """Raise the new speeds to within `largest_drop` m/s of the present ones."""
    for at in range(0, loop_length(new_speeds), VECTOR):
        store(new_speeds, at, max(load(new_speeds, at), load(vehicles[SPEED], at) - largest_drop))


@kernel
def _limit_trucks(seconds: float, vehicles: Array, new_speeds: Array) -> None:
    """Cap the trucks' new speeds at what their engines can reach in one step."""
    for at in range(0, loop_length(new_speeds), VECTOR):
        speed, new = load(vehicles[SPEED], at), load(new_speeds, at)
        limit = min(new, speed + seconds * truck_limit(speed))
        store(new_speeds, at, where(load(vehicles[LENGTH], at) > CAR, limit, new))


@inlined
def move(seconds: float, position: Array, vehicles: Array, speeds: Array) -> int:
    """Move at the mean of the old and new speeds, and return the number of emergency stops.

    `speeds` holds the new speeds on entry, and the old ones on return.
    """
    for at in range(0, loop_length(position), VECTOR):
        old, new = load(vehicles[SPEED], at), load(speeds, at)
        mean = 0.5 * (old + new)
        store(position, at, load(position, at) + seconds * cast(mean, f64))
        store(vehicles[STEP_SPEED], at, mean)
        store(vehicles[ACCELERATION], at, (new - old) * (1 / seconds))
        store(vehicles[SPEED], at, new)
        store(speeds, at, old)
        # A large batch does not fit the cache, so fetch the same cars of the next road meanwhile.
        for row in range(_ROW_COUNT):
            prefetch(vehicles[row], vehicles.size + at)
        prefetch(position, len(position) + at)
        prefetch(position, len(position) + at + VECTOR // 2)
    if not measure_gaps(position, vehicles):
        return 0
    stops = _emergency_stops(seconds, position, vehicles, speeds)
    measure_gaps(position, vehicles)
    return stops


@kernel
def measure_gaps(position: Array, vehicles: Array) -> bool:
    """Update the gaps from the positions, and return whether a follower may be too close."""
    front, length, least = filled(0.0), filled(f32(0)), filled(f32(1))
    for at in range(0, loop_length(position), VECTOR):
        ahead, front = front, load(position, at)
        length_ahead, length = length, load(vehicles[LENGTH], at)
        gap = cast(shifted(ahead, front) - front - cast(shifted(length_ahead, length), f64), f32)
        store(vehicles[GAP], at, gap)
        least = min(where(load(vehicles[FOLLOWS], at) > 0, gap, least), least)
    return bits(least <= LEAST_GAP) != 0


@kernel
def _emergency_stops(seconds: float, position: Array, vehicles: Array, old_speed: Array) -> int:
    """From front to back, hold followers LEAST_GAP behind the vehicle ahead, and count them."""
    speed, step_speed, stops = vehicles[SPEED], vehicles[STEP_SPEED], 0
    for car in range(1, len(position)):
        overshoot = position[car] - (position[car - 1] - vehicles[LENGTH, car - 1] - LEAST_GAP)
        if vehicles[FOLLOWS, car] and overshoot > 1e-9 and step_speed[car] > 0:
            overshoot = min(overshoot, seconds * step_speed[car])
            position[car] -= overshoot
            step_speed[car] = max(step_speed[car] - overshoot / seconds, 0.0)
            speed[car] = min(speed[car], speed[car - 1])
            vehicles[ACCELERATION, car] = (speed[car] - old_speed[car]) * f32(1 / seconds)
            stops += 1
    return stops


@inlined
def margin_and_jerk_costs(setup: Setup, notes: Array, acceleration: float) -> tuple[float, float]:
    """Return a controlled car's two costs for the last step. A human pays no margin cost."""
    commanded = notes[_COMMAND] if setup.lag_share else acceleration
    within = min(max(commanded - notes[_UPPER_BOUND] + f32(MARGIN), f32(0)), f32(MARGIN))
    margin = setup.obeys * (within * within + f32(MARGIN * MARGIN) * notes[_IS_FAR])
    change, seconds = acceleration - notes[_LAST_ACCELERATION], setup.step_seconds
    return setup.margin_price * seconds * margin, setup.jerk_price / seconds * change * change
