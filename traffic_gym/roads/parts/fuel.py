"""What a vehicle burns, in grams per second, at a speed in m/s and an acceleration in m/s^2."""

import math

from traffic_gym.engine.compiling.jit import f32, inlined
from traffic_gym.engine.compiling.simd import where

# c0, c1, c3, p0, p1, p2, q and the idle rate.
_CAR = tuple(
    map(f32, (0.22498, 0.021292, 3.7654e-5, 0.17419, 0.094617, 7.1347e-4, 0.02884, 0.1637))
)
_TRUCK = tuple(map(f32, (0.59448, 0.082609, 2.7278e-4, 0.20476, 1.1962, 0.019119, 0.14424, 0.2384)))


@inlined
def akcelik(speed: float, acceleration: float) -> float:
    """Akcelik's model of a car, which gives mL of 0.74 g each."""
    force = 0.333 + 0.00108 * speed * speed + 1.2 * acceleration
    traction = 0.09 * force * speed + 0.054 * max(acceleration, 0.0) ** 2 * speed
    return 0.74 * (0.444 + (traction if force > 0 else 0.0))


@inlined
def per_km(grams: float, metres: float) -> float:
    """Infinite once fuel has been burnt and nothing has moved."""
    if metres > 0:
        return 1000 * grams / metres
    return grams * math.inf if grams != 0 else 0.0


@inlined
def khoudari(speed: float, acceleration: float, is_truck: bool) -> float:
    """Khoudari et al.'s simplified models (version 1.0) of a midsize SUV and of a class 8 truck.

    The road is flat, and the acceleration has no cap. It works in 32 bits, and on vectors.
    """
    c0, c1, c3 = _of(is_truck, 0), _of(is_truck, 1), _of(is_truck, 2)
    inertia = _of(is_truck, 3) + (_of(is_truck, 4) + _of(is_truck, 5) * speed) * speed
    drag, idle = _of(is_truck, 6) * speed, _of(is_truck, 7)
    braking = max(acceleration, -inertia / max(f32(2) * drag, f32(1e-12)))
    rate = c0 + (c1 + c3 * speed * speed) * speed + inertia * acceleration
    fast = speed > f32(9.16)
    floor = where(is_truck, f32(0.49109) + f32(0.025152) * speed, where(fast, f32(0), idle))
    coasting = f32(-0.26854) - (f32(0.0015267) + f32(0.00032843) * speed) * speed
    cut_off = fast & ~is_truck & (acceleration <= coasting)
    rate = where(cut_off, f32(0), max(rate + drag * braking * braking, floor))
    return where((speed < f32(0.1)) & (max(acceleration, -acceleration) < f32(0.01)), idle, rate)


@inlined
def stored_rate(speed: float, acceleration: float, seconds: float, is_truck: bool) -> float:
    """The fuel per second that Khoudari's model stored as motion, in a step that ended at `speed`.

    The store is the integral of the model's inertia over the speed.
    """
    change = acceleration * seconds
    mean, curved = speed - f32(0.5) * change, _of(is_truck, 5) * change * change * f32(1 / 12)
    inertia = _of(is_truck, 3) + (_of(is_truck, 4) + _of(is_truck, 5) * mean) * mean
    return acceleration * (inertia + curved)


@inlined
def truck_limit(speed: float) -> float:
    """The highest acceleration of Khoudari's truck. It is below 0 past 31.8 m/s."""
    pulling = f32(8.4463) / max(speed, f32(1)) - f32(0.00026269) * speed * speed
    return min(pulling, f32(2.4229))


@inlined
def _of(is_truck: bool, constant: int) -> float:
    return where(is_truck, _TRUCK[constant], _CAR[constant])
