"""What a vehicle burns, in grams a second, at a speed in m/s and an acceleration in m/s^2."""

import math

from traffic_gym.engine.compiling.jit import inlined


@inlined
def akcelik(speed: float, acceleration: float) -> float:
    """Akcelik's model of a car, which gives mL of 0.74 g each."""
    force = 0.333 + 0.00108 * speed * speed + 1.2 * acceleration
    pulling = 0.09 * force * speed + 0.054 * max(acceleration, 0.0) ** 2 * speed
    return 0.74 * (0.444 + (pulling if force > 0 else 0.0))


@inlined
def per_km(grams: float, metres: float) -> float:
    """Infinite once fuel has been burnt and nothing has moved."""
    if metres > 0:
        return 1000 * grams / metres
    return grams * math.inf if grams != 0 else 0.0
