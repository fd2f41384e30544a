"""One step of a vehicle within its lane: the IDM, a controlled car's bounds, and the move."""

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
    looped,
)
from traffic_gym.roads.parts.fuel import truck_limit
from traffic_gym.roads.parts.idm import idm_share

LEAST_GAP = 0.1
THROTTLE, BRAKE = 1.5, 3.0  # The m/s^2 of the actions 1 and -1.
OVER_TOP, _ROWS = 1 / TOP_SPEED, len(VEHICLE_ROWS)
BOLD_ACCEL, BOLD_TAU = 3.0, 0.6  # The IDM that bounds a controlled car.
FAR, FAR_SECONDS = 120.0, 6.0  # Past both, a controlled car has to close up.


@inlined
def idm(vehicles: Array, car: int, ahead: float, gap: float) -> float:
    """Its driver's acceleration, `gap` behind a vehicle at the speed `ahead`."""
    driver = vehicles[MIN_GAP, car], vehicles[TAU, car], vehicles[BRAKING, car]
    seen = vehicles[SPEED, car], ahead, max(gap, f32(LEAST_GAP))
    return vehicles[ACCEL, car] * idm_share(*seen, f32(OVER_TOP), *driver)


@kernel
def follow(seconds: float, vehicles: Array, new_speeds: Array, crowding: Array) -> None:
    """Each follower's new speed as a human drives, and how much the vehicle ahead crowds it."""
    speed = filled(f32(0))
    for at in range(0, looped(new_speeds), VECTOR):
        before, speed, accel = speed, load(vehicles[SPEED], at), load(vehicles[ACCEL], at)
        seen = speed, shifted(before, speed), max(load(vehicles[GAP], at), LEAST_GAP)
        driver = load(vehicles[MIN_GAP], at), load(vehicles[TAU], at), load(vehicles[BRAKING], at)
        acceleration = accel * idm_share(*seen, f32(OVER_TOP), *driver)
        free = (speed * OVER_TOP) * (speed * OVER_TOP)
        store(crowding, at, accel * (1 - free * free) - acceleration)
        new_speed = max(speed + acceleration * seconds, 0) * load(vehicles[FOLLOWS], at)
        store(new_speeds, at, new_speed)


@kernel
def limit_trucks(seconds: float, vehicles: Array, new_speeds: Array) -> None:
    """Keep their new speeds within what their engines can do."""
    for at in range(0, looped(new_speeds), VECTOR):
        speed, new = load(vehicles[SPEED], at), load(new_speeds, at)
        most = min(new, speed + seconds * truck_limit(speed))
        store(new_speeds, at, where(load(vehicles[LENGTH], at) > CAR, most, new))


@inlined
def bold_driver(setup: Setup) -> tuple[float, float, float]:
    """The last arguments of `idm_share`."""
    return f32(setup.min_gap), f32(BOLD_TAU), f32(0.5 / math.sqrt(BOLD_ACCEL * setup.decel))


@inlined
def boldest(setup: Setup, speed: float, ahead: float, gap: float) -> float:
    """A controlled car's highest acceleration."""
    seen = speed, ahead, max(gap, f32(LEAST_GAP))
    return f32(BOLD_ACCEL) * idm_share(*seen, f32(OVER_TOP), *bold_driver(setup))


@inlined
def far_gap(speed: float) -> float:
    """Past this, a controlled car has fallen far behind."""
    return max(FAR, FAR_SECONDS * speed)


@inlined
def closing_up(speed: float, ahead: float) -> float:
    """The least acceleration of a controlled car that has fallen far behind."""
    return f32(0.5) * (speed < ahead + 2)


@inlined
def move(seconds: float, position: Array, vehicles: Array, speeds: Array) -> int:
    """Take the new `speeds`, and leave the old ones there. Returns the emergency stops."""
    for at in range(0, looped(position), VECTOR):
        old, new = load(vehicles[SPEED], at), load(speeds, at)
        mean = 0.5 * (old + new)
        store(position, at, load(position, at) + seconds * cast(mean, f64))
        store(vehicles[STEP_SPEED], at, mean)
        store(vehicles[ACCELERATION], at, (new - old) * (1 / seconds))
        store(vehicles[SPEED], at, new)
        store(speeds, at, old)
        # A large batch does not fit the cache, so fetch the same cars of the next road meanwhile.
        for row in range(_ROWS):
            prefetch(vehicles[row], vehicles.size + at)
        prefetch(position, len(position) + at)
        prefetch(position, len(position) + at + VECTOR // 2)
    if not measure_gaps(position, vehicles):
        return 0
    stops = _stop_short(seconds, position, vehicles, speeds)
    measure_gaps(position, vehicles)
    return stops


@kernel
def measure_gaps(position: Array, vehicles: Array) -> bool:
    """Returns whether a follower may be too close."""
    front, length, least = filled(0.0), filled(f32(0)), filled(f32(1))
    for at in range(0, looped(position), VECTOR):
        ahead, front = front, load(position, at)
        its_length, length = length, load(vehicles[LENGTH], at)
        gap = cast(shifted(ahead, front) - front - cast(shifted(its_length, length), f64), f32)
        store(vehicles[GAP], at, gap)
        least = min(where(load(vehicles[FOLLOWS], at) > 0, gap, least), least)
    return bits(least <= LEAST_GAP) != 0


@kernel
def _stop_short(seconds: float, position: Array, vehicles: Array, old_speed: Array) -> int:
    """From front to back, put each follower that has come too close behind the one ahead."""
    speed, step_speed, stops = vehicles[SPEED], vehicles[STEP_SPEED], 0
    for car in range(1, len(position)):
        beyond = position[car] - (position[car - 1] - vehicles[LENGTH, car - 1] - LEAST_GAP)
        if vehicles[FOLLOWS, car] and beyond > 1e-9 and step_speed[car] > 0:
            beyond = min(beyond, seconds * step_speed[car])
            position[car] -= beyond
            step_speed[car] = max(step_speed[car] - beyond / seconds, 0.0)
            speed[car] = min(speed[car], speed[car - 1])
            vehicles[ACCELERATION, car] = (speed[car] - old_speed[car]) * f32(1 / seconds)
            stops += 1
    return stops


@inlined
def command(setup: Setup, roads: Convoys, road: int, new_speeds: Array, actions: Array) -> None:
    """`new_speeds` holds those of human drivers. `actions` is flat."""
    vehicles, driven = roads.vehicles[road], roads.driven[road]
    if setup.is_v1 and setup.trucks:
        limit_trucks(setup.step_seconds, vehicles, new_speeds)
    numbers, overridden = 1 + (len(actions) > len(driven)), 0
    for index in range(len(driven)):
        car = u64(driven[index])
        agent, gap = u64(roads.tags[road, AGENT, car]), vehicles[GAP, car]
        speed, ahead = vehicles[SPEED, car], vehicles[SPEED, car - u64(1)]
        most, is_far = boldest(setup, speed, ahead, gap), gap > far_gap(speed)
        if setup.is_v1:
            note(roads.notes[road, agent], most, is_far, vehicles[ACCELERATION, car])
        if setup.obeys:
            action = f32(actions[u64(numbers) * agent])
            asked = action * f32(THROTTLE if action > 0 else BRAKE)
            acceleration = min(max(asked, closing_up(speed, ahead)) if is_far else asked, most)
            new_speeds[car] = max(speed + acceleration * f32(setup.step_seconds), f32(0))
            overridden += acceleration != asked
    roads.totals[road, OVERRIDDEN] = overridden
    time = (roads.step[road] + 1) * setup.step_seconds
    for lane in range(setup.lanes):
        leads_at = drive_at(setup, roads.key[road], roads.leaders[road, lane], time)[0]
        new_speeds[roads.first[road, lane]] = leads_at


_BOLDEST, _IS_FAR, _LAST_ACCELERATION = NOTES = range(3)
MARGIN = 0.5  # m/s^2 below the bold IDM's acceleration, within which a car pays.


@inlined
def note(notes: Array, boldest: float, is_far: bool, acceleration: float) -> None:
    """Keep a car's bounds and its acceleration, before it moves."""
    notes[_BOLDEST], notes[_IS_FAR], notes[_LAST_ACCELERATION] = boldest, is_far, acceleration


@inlined
def own_costs(setup: Setup, notes: Array, acceleration: float) -> tuple[float, float]:
    """Its margin cost and its jerk cost in the last step. A human pays no margin cost."""
    within = min(max(acceleration - notes[_BOLDEST] + f32(MARGIN), f32(0)), f32(MARGIN))
    margin = setup.obeys * (within * within + f32(MARGIN * MARGIN) * notes[_IS_FAR])
    change, seconds = acceleration - notes[_LAST_ACCELERATION], setup.step_seconds
    return setup.margin_price * seconds * margin, setup.jerk_price / seconds * change * change
