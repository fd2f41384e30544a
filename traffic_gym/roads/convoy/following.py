"""How vehicles accelerate and move within their lanes."""

import math

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiling.jit import f32, i32, inlined, kernel
from traffic_gym.roads.convoy.state import (
    ACCEL,
    ACCELERATION,
    BRAKING,
    FOLLOWS,
    GAP,
    LENGTH,
    SPEED,
    STEP_SPEED,
    TAU,
    TOP_SPEED,
    Scratch,
    Setup,
    looped,
)
from traffic_gym.roads.parts.idm import idm_share

LEAST_GAP = 0.1
THROTTLE, BRAKE = 1.5, 3.0  # The m/s^2 of the actions 1 and -1.
_OVER_TOP = 1 / TOP_SPEED
_BOLD_ACCEL, _BOLD_TAU = 3.0, 0.6  # The IDM that bounds a controlled car.
_FAR, _FAR_SECONDS = 120.0, 6.0  # Past both, a controlled car has to close up.


@inlined
def idm(min_gap: float, vehicles: Array, car: int, ahead: float, gap: float) -> float:
    """Its driver's acceleration, `gap` behind a vehicle at the speed `ahead`."""
    driver = min_gap, vehicles[TAU, car], vehicles[BRAKING, car]
    seen = vehicles[SPEED, car], ahead, max(gap, f32(LEAST_GAP))
    return vehicles[ACCEL, car] * idm_share(*seen, f32(_OVER_TOP), *driver)


@inlined
def follow(setup: Setup, vehicles: Array, scratch: Scratch) -> None:
    """Each follower's new speed as a human drives, and how much the vehicle ahead crowds it."""
    new_speed, crowding = scratch.new_speed, scratch.crowding
    min_gap, seconds = f32(setup.min_gap), f32(setup.step_seconds)
    for ahead in range(looped(new_speed)):
        car, speed = ahead + 1, vehicles[SPEED, ahead + 1]
        acceleration = idm(min_gap, vehicles, car, vehicles[SPEED, ahead], vehicles[GAP, car])
        free = (speed * f32(_OVER_TOP)) * (speed * f32(_OVER_TOP))
        crowding[car] = vehicles[ACCEL, car] * (f32(1) - free * free) - acceleration
        new_speed[car] = max(speed + acceleration * seconds, f32(0)) * vehicles[FOLLOWS, car]


@inlined
def bounded(setup: Setup, vehicles: Array, car: int, asked: float) -> float:
    """A controlled car's acceleration. It may neither fall far behind nor drive recklessly."""
    speed, ahead, gap = vehicles[SPEED, car], vehicles[SPEED, car - 1], vehicles[GAP, car]
    if gap > max(_FAR, _FAR_SECONDS * speed):
        asked = max(asked, f32(0.5) if speed < ahead + 2 else f32(0))
    bold = f32(setup.min_gap), f32(_BOLD_TAU), f32(0.5 / math.sqrt(_BOLD_ACCEL * setup.decel))
    most = idm_share(speed, ahead, max(gap, f32(LEAST_GAP)), f32(_OVER_TOP), *bold)
    return min(asked, f32(_BOLD_ACCEL) * most)


@inlined
def move(seconds: float, position: Array, vehicles: Array, new_speed: Array) -> int:
    """Take the new speeds, and return the emergency stops."""
    over_seconds, places = f32(1 / seconds), looped(position)
    for car in range(places):
        vehicles[STEP_SPEED, car] = f32(0.5) * (vehicles[SPEED, car] + new_speed[car])
    for car in range(places):
        position[car] += seconds * vehicles[STEP_SPEED, car]
    stops = 0
    if measure_gaps(position, vehicles):
        stops = _stop_short(seconds, position, vehicles, new_speed)
        measure_gaps(position, vehicles)
    for car in range(places):
        vehicles[ACCELERATION, car] = (new_speed[car] - vehicles[SPEED, car]) * over_seconds
    for car in range(places):
        vehicles[SPEED, car] = new_speed[car]
    return stops


@inlined
def measure_gaps(position: Array, vehicles: Array) -> int:
    """Returns how many followers may be too close."""
    gap, length, follows, close = vehicles[GAP], vehicles[LENGTH], vehicles[FOLLOWS], i32(0)
    for ahead in range(looped(position)):
        room = f32(position[ahead] - position[ahead + 1] - length[ahead])
        gap[ahead + 1] = room
        close = i32(close + ((room <= f32(LEAST_GAP)) & (follows[ahead + 1] > 0)))
    return close


@kernel
def _stop_short(seconds: float, position: Array, vehicles: Array, new_speed: Array) -> int:
    """From front to back, put each follower that has come too close behind the one ahead."""
    stops = 0
    for car in range(1, len(position)):
        beyond = position[car] - (position[car - 1] - vehicles[LENGTH, car - 1] - LEAST_GAP)
        if vehicles[FOLLOWS, car] and beyond > 1e-9 and vehicles[STEP_SPEED, car] > 0:
            beyond = min(beyond, seconds * vehicles[STEP_SPEED, car])
            position[car] -= beyond
            vehicles[STEP_SPEED, car] = max(vehicles[STEP_SPEED, car] - beyond / seconds, 0.0)
            new_speed[car] = min(new_speed[car], new_speed[car - 1])
            stops += 1
    return stops
