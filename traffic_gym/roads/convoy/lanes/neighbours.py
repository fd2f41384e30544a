"""The search for a car's neighbours in another lane, and a SIMD filter for lane changes."""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import VECTOR, f32, i32, inlined, kernel, u64
from traffic_gym.engine.compiler.simd import (
    Vector,
    bits,
    cast,
    counting,
    filled,
    load,
    ones,
    pickable,
    picked,
    prefetch,
    square_root,
    store,
    where,
)
from traffic_gym.roads.convoy.rules import LEAST_GAP, OVER_TOP
from traffic_gym.roads.convoy.state import (
    ACCEL,
    BRAKING,
    DUE,
    GAP,
    LENGTH,
    MIN_GAP,
    SPEED,
    TAU,
    Scratch,
    Setup,
    loop_length,
)
from traffic_gym.roads.parts.idm import idm_share

SAFE_GAP, SAFE_BRAKING = 2.0, -2.0  # The least gap (m) and IDM acceleration after a change.
_ROUNDING = 0.01  # Leeway for `screen`, in m and m/s^2, since it must miss no car.
_INFINITE = 1e9
# Rows of `Scratch.as_follower`. If a car at the speed u cut in ahead of a vehicle, that vehicle's
# desired gap would be (_BASE - _SLOPE * u) / sqrt(accel). Its present gap is _GAP,
# and its present acceleration is the IDM's free-road term _FREE minus the interaction _INTERACT.
_BASE, _SLOPE, _GAP, _INTERACT, _FREE = FOLLOWER_ROWS = range(5)


@inlined
def last_ahead(position: Array, first: int, end: int, front: float) -> int:
    """Return the last index in [first, end) that is ahead of `front`, or `first` - 1.

    It is a galloping search, whose time grows with the distance from `first`, not with the lane.
    """
    reach = 8 * VECTOR
    while first + reach < end and position[u64(first + reach)] > front:
        first, reach = first + reach, 2 * reach
    count = min(end - first, reach)
    while count > VECTOR:
        half = count >> 1
        first += half * (position[u64(first + half)] > front)
        count -= half
    return first - 1 + ones(bits(load(position, first) > front) & (1 << count) - 1)


@kernel
def screen(setup: Setup, position: Array, vehicles: Array, first: Array, scratch: Scratch) -> None:
    """Fill `scratch.safe`, and mark as DUE all cars that gain by a change, and only a few more."""
    rows = scratch.as_follower
    for at in range(0, loop_length(position), VECTOR):
        speed, accel = load(vehicles[SPEED], at), load(vehicles[ACCEL], at)
        root, square = square_root(accel), (speed * OVER_TOP) * (speed * OVER_TOP)
        slope = root * load(vehicles[BRAKING], at) * speed
        kept = load(vehicles[MIN_GAP], at) + speed * load(vehicles[TAU], at)
        store(rows[_BASE], at, root * kept + slope * speed)
        store(rows[_SLOPE], at, slope)
        store(rows[_GAP], at, load(vehicles[GAP], at))
        store(rows[_INTERACT], at, load(scratch.interaction, at))
        store(rows[_FREE], at, accel * (1 - square * square))
    for lane in range(setup.lanes):  # The next lane's leader does not follow this lane's last car.
        end = first[lane + 1]
        rows[_BASE, end] = rows[_SLOPE, end] = rows[_INTERACT, end] = rows[_FREE, end] = 0
        rows[_GAP, end] = _INFINITE
    for lane in range(setup.lanes):
        for other in range(lane - 1 if lane else 1, min(lane + 2, setup.lanes), 2):
            own, theirs = (first[lane] + 1, first[lane + 1]), (first[other], first[other + 1])
            safe = scratch.safe[int(other > lane)]
            _screen_lane(setup, position, vehicles, scratch, own, theirs, safe)


@inlined
def _screen_lane(
    setup: Setup,
    position: Array,
    vehicles: Array,
    scratch: Scratch,
    own: tuple[int, int],
    other: tuple[int, int],
    safe: Array,
) -> None:
    """Test MOBIL's criteria leniently: the new follower's desired gap may fall below minGap."""
    rows, due, start = scratch.as_follower, scratch.links[DUE], other[0]
    for at in range(own[0], own[1], VECTOR):
        origin, last = position[u64(at)], position[u64(min(at + VECTOR, own[1]) - 1)]
        front = cast(load(position, at) - origin, f32)
        back = ahead_speed = base = slope = old_gap = interaction = free = filled(f32(-_INFINITE))
        while True:  # Each car keeps the last of the other lane's vehicles that is ahead of it.
            fronts = cast(load(position, start) - origin, f32)
            ahead = _last_above(where(counting() < other[1] - start, fronts, -_INFINITE), front)
            found = front < f32(position[u64(start)] - origin)
            back = where(found, picked(fronts - load(vehicles[LENGTH], start), ahead), back)
            ahead_speed = where(found, picked(load(vehicles[SPEED], start), ahead), ahead_speed)
            base = where(found, picked(load(rows[_BASE], start + 1), ahead), base)
            slope = where(found, picked(load(rows[_SLOPE], start + 1), ahead), slope)
            old_gap = where(found, picked(load(rows[_GAP], start + 1), ahead), old_gap)
            interaction = where(found, picked(load(rows[_INTERACT], start + 1), ahead), interaction)
            free = where(found, picked(load(rows[_FREE], start + 1), ahead), free)
            if start + pickable() >= other[1] or position[u64(start + pickable())] <= last:
                break
            start += pickable()
        gap, speed = back - front, load(vehicles[SPEED], at)
        rear = old_gap - gap - load(vehicles[LENGTH], at)
        driver = load(vehicles[MIN_GAP], at), load(vehicles[TAU], at), load(vehicles[BRAKING], at)
        share = idm_share(speed, ahead_speed, max(gap, LEAST_GAP), f32(OVER_TOP), *driver)
        new_acceleration = load(vehicles[ACCEL], at) * share
        ratio = max(base - slope * speed, 0) / max(rear, LEAST_GAP)
        gain = new_acceleration - load(rows[_FREE], at) + load(rows[_INTERACT], at)
        gain += setup.politeness * (interaction - ratio * ratio)
        is_safe = (min(gap, rear) > SAFE_GAP - _ROUNDING) & (counting() < own[1] - at)
        is_safe &= min(new_acceleration, free - ratio * ratio) > SAFE_BRAKING - _ROUNDING
        store(safe, at, cast(is_safe, i32))
        gains = is_safe & (gain > setup.lane_change_gain - _ROUNDING)
        store(due, at, load(due, at) | cast(gains, i32))
        # A large batch does not fit the cache, so fetch the next road meanwhile.
        for row in range(len(vehicles)):
            prefetch(vehicles[row], vehicles.size + at)


@inlined
def _last_above(falling: Vector, limit: Vector) -> Vector:
    """For each limit, find the last index below `pickable()` where `falling` exceeds it, or 0."""
    found = filled(i32(0))
    for half in (8, 4, 2, 1):
        if half < pickable():
            found = where(picked(falling, found + half) > limit, found + half, found)
    return found
