"""What a vehicle burns, in grams per second, at a speed in m/s and an acceleration in m/s^2."""

import math

from traffic_gym.engine.compiler.jit import f32, inlined
from traffic_gym.engine.compiler.simd import where

# c0, c1, c3, p0, p1, p2, q and the idle rate.
_CAR = tuple(
    map(f32, (0.22498, 0.021292, 3.7654e-5, 0.17419, 0.094617, 7.1347e-4, 0.02884, 0.1637))
)
_TRUCK = tuple(map(f32, (0.59448, 0.082609, 2.7278e-4, 0.20476, 1.1962, 0.019119, 0.14424, 0.2384)))
_TRUCK_FLOOR = f32(0.49109), f32(0.025152)  # Its least rate at rest, and the rise per m/s.
_FAST = f32(9.16)  # Above this speed, a car that coasts burns nothing.
_POWER, _AIR_DRAG, _MOST_GRIP = f32(8.4463), f32(0.00026269), f32(2.4229)  # Of a truck.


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
    mass, drag, idle = inertia(speed, is_truck), _of(is_truck, 6) * speed, _of(is_truck, 7)
    braking = max(acceleration, -mass / max(f32(2) * drag, f32(1e-12)))
    rate = c0 + (c1 + c3 * speed * speed) * speed + mass * acceleration
    coasting = f32(-0.26854) - (f32(0.0015267) + f32(0.00032843) * speed) * speed
    cut_off = (speed > _FAST) & ~is_truck & (acceleration <= coasting)
    rate = where(cut_off, f32(0), max(rate + drag * braking * braking, _floor(speed, is_truck)))
    return where((speed < f32(0.1)) & (max(acceleration, -acceleration) < f32(0.01)), idle, rate)


@inlined
def khoudari_slopes(speed: float, acceleration: float, is_truck: bool) -> tuple[float, float]:
    """Its derivatives by the speed and by the acceleration. Its small jumps have none."""
    above = khoudari(speed, acceleration, is_truck) - _floor(speed, is_truck)
    drag = _of(is_truck, 6) * acceleration
    heavier = _of(is_truck, 4) + f32(2) * _of(is_truck, 5) * speed
    steady = _of(is_truck, 1) + f32(3) * _of(is_truck, 2) * speed * speed
    on_floor = where(is_truck & (above == 0), _TRUCK_FLOOR[1], f32(0))
    return (
        where(above > 0, steady + (heavier + drag) * acceleration, on_floor),
        where(above > 0, inertia(speed, is_truck) + f32(2) * drag * speed, f32(0)),
    )


@inlined
def inertia(speed: float, is_truck: bool) -> float:
    """The grams that Khoudari's model needs to gain 1 m/s."""
    return _of(is_truck, 3) + (_of(is_truck, 4) + _of(is_truck, 5) * speed) * speed


@inlined
def _floor(speed: float, is_truck: bool) -> float:
    of_a_car = where(speed > _FAST, f32(0), _CAR[7])
    return where(is_truck, _TRUCK_FLOOR[0] + _TRUCK_FLOOR[1] * speed, of_a_car)


@inlined
def stored_rate(speed: float, acceleration: float, seconds: float, is_truck: bool) -> float:
    """The fuel per second that Khoudari's model stored as motion, in a step that ended at `speed`.

    The store is the integral of the model's inertia over the speed.
    """
    change = acceleration * seconds
    mean, curved = speed - f32(0.5) * change, _of(is_truck, 5) * change * change * f32(1 / 12)
    return acceleration * (inertia(mean, is_truck) + curved)


@inlined
def truck_limit(speed: float) -> float:
    """The highest acceleration of Khoudari's truck. It is below 0 past 31.8 m/s."""
    return min(_POWER / max(speed, f32(1)) - _AIR_DRAG * speed * speed, _MOST_GRIP)


@inlined
def truck_limit_slope(speed: float) -> float:
    falling = _POWER / max(speed * speed, f32(1)) + f32(2) * _AIR_DRAG * speed
    return where(truck_limit(speed) < _MOST_GRIP, -falling, f32(0))


@inlined
def _of(is_truck: bool, constant: int) -> float:
    return where(is_truck, _TRUCK[constant], _CAR[constant])
