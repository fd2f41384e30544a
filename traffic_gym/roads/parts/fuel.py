"""Fuel models. Rates are in g/s, speeds in m/s and accelerations in m/s^2."""

import math

from traffic_gym.engine.compiler.jit import f32, inlined
from traffic_gym.engine.compiler.simd import where

_C0, _C1, _C3, _P0, _P1, _P2, _Q, _IDLE = range(8)  # Khoudari et al.'s coefficients.
_CAR = tuple(
    map(f32, (0.22498, 0.021292, 3.7654e-5, 0.17419, 0.094617, 7.1347e-4, 0.02884, 0.1637))
)
_TRUCK = tuple(map(f32, (0.59448, 0.082609, 2.7278e-4, 0.20476, 1.1962, 0.019119, 0.14424, 0.2384)))
_TRUCK_FLOOR = f32(0.49109), f32(0.025152)  # The least rate at rest, and the rise per m/s.
_CUT_OFF_SPEED = f32(9.16)  # Above this speed, a car that coasts burns nothing.
_POWER, _AIR_DRAG, _MAX_ACCEL = f32(8.4463), f32(0.00026269), f32(2.4229)  # Per kg of truck.


@inlined
def akcelik(speed: float, acceleration: float) -> float:
    """Return a car's fuel rate by Akçelik's model, converted from mL at 0.74 g/mL."""
    force = 0.333 + 0.00108 * speed * speed + 1.2 * acceleration
    traction = 0.09 * force * speed + 0.054 * max(acceleration, 0.0) ** 2 * speed
    return 0.74 * (0.444 + (traction if force > 0 else 0.0))


@inlined
def per_km(grams: float, metres: float) -> float:
    """Return grams per km, which is infinite if fuel was burnt and nothing moved."""
    if metres > 0:
        return 1000 * grams / metres
    return grams * math.inf if grams != 0 else 0.0


@inlined
def khoudari(speed: float, acceleration: float, is_truck: bool) -> float:
    """Return the rate of Khoudari et al.'s simplified midsize SUV or class 8 truck (version 1.0).

    It is c0 + c1 v + c3 v^3 + p a + q v max(a, -p / (2 q v))^2, with p = `inertia`, above a floor.
    The road is flat, and the acceleration has no cap. It works in float32, also on SIMD vectors.
    """
    c0, c1, c3 = _coeff(is_truck, _C0), _coeff(is_truck, _C1), _coeff(is_truck, _C3)
    mass, drag = inertia(speed, is_truck), _coeff(is_truck, _Q) * speed
    idle = _coeff(is_truck, _IDLE)
    braking = max(acceleration, -mass / max(f32(2) * drag, f32(1e-12)))
    rate = c0 + (c1 + c3 * speed * speed) * speed + mass * acceleration
    coasting = f32(-0.26854) - (f32(0.0015267) + f32(0.00032843) * speed) * speed
    cut_off = (speed > _CUT_OFF_SPEED) & ~is_truck & (acceleration <= coasting)
    rate = where(cut_off, f32(0), max(rate + drag * braking * braking, _floor(speed, is_truck)))
    return where((speed < f32(0.1)) & (max(acceleration, -acceleration) < f32(0.01)), idle, rate)


@inlined
def khoudari_gradient(speed: float, acceleration: float, is_truck: bool) -> tuple[float, float]:
    """Return the derivatives of `khoudari` by speed and by acceleration, ignoring its jumps."""
    above = khoudari(speed, acceleration, is_truck) - _floor(speed, is_truck)
    drag = _coeff(is_truck, _Q) * acceleration
    d_inertia = _coeff(is_truck, _P1) + f32(2) * _coeff(is_truck, _P2) * speed
    steady = _coeff(is_truck, _C1) + f32(3) * _coeff(is_truck, _C3) * speed * speed
    on_floor = where(is_truck & (above == 0), _TRUCK_FLOOR[1], f32(0))
    return (
        where(above > 0, steady + (d_inertia + drag) * acceleration, on_floor),
        where(above > 0, inertia(speed, is_truck) + f32(2) * drag * speed, f32(0)),
    )


@inlined
def inertia(speed: float, is_truck: bool) -> float:
    """Return p = p0 + p1 v + p2 v^2 of Khoudari's model: the grams needed to gain 1 m/s."""
    return _coeff(is_truck, _P0) + (_coeff(is_truck, _P1) + _coeff(is_truck, _P2) * speed) * speed


@inlined
def _floor(speed: float, is_truck: bool) -> float:
    car_floor = where(speed > _CUT_OFF_SPEED, f32(0), _CAR[_IDLE])
    return where(is_truck, _TRUCK_FLOOR[0] + _TRUCK_FLOOR[1] * speed, car_floor)


@inlined
def stored_rate(speed: float, acceleration: float, seconds: float, is_truck: bool) -> float:
    """Return the g/s that became kinetic energy in a step that ended at `speed` (see `inertia`)."""
    change = acceleration * seconds
    mean, curved = speed - f32(0.5) * change, _coeff(is_truck, _P2) * change * change * f32(1 / 12)
    return acceleration * (inertia(mean, is_truck) + curved)


@inlined
def truck_limit(speed: float) -> float:
    """Return the highest acceleration of Khoudari's truck, which is below 0 past 31.8 m/s."""
    return min(_POWER / max(speed, f32(1)) - _AIR_DRAG * speed * speed, _MAX_ACCEL)


@inlined
def truck_limit_grad(speed: float) -> float:
    falling = _POWER / max(speed * speed, f32(1)) + f32(2) * _AIR_DRAG * speed
    return where(truck_limit(speed) < _MAX_ACCEL, -falling, f32(0))


@inlined
def _coeff(is_truck: bool, index: int) -> float:
    return where(is_truck, _TRUCK[index], _CAR[index])
