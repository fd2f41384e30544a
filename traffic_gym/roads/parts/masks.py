"""Action masks for actions that cap a car's speed, as most roads' discrete actions do."""

import numpy as np

from traffic_gym.core.arrays import Array


def distinct_caps(reachable: Array, caps: int) -> Array:
    """Mask the speed caps 0 to `caps` - 1 of cars that can reach at most the speeds `reachable`.

    Every cap from the reachable speed on leaves a car free. The highest is the one that stays
    allowed, so that driving freely is always the same action.
    """
    by_speed = np.tri(caps, k=-1, dtype=bool)
    by_speed[:, -1] = True
    return by_speed.take(reachable, axis=0, mode="clip")
