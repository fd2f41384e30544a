"""How sharply cars change their speed, from sums that a kernel or an evaluation has kept."""

import numpy as np

from traffic_gym.core.arrays import Array


def comfort_metrics(
    steps: Array | int, car_steps: Array, changes: Array, squares: Array, brakings: Array
) -> dict[str, Array]:
    """The sums are over cars and steps: of the changes of speed, their squares, and hard ones."""
    mean, square = np.array([changes, squares]) / np.maximum(car_steps, 1)
    return {
        "hard_braking": brakings / np.maximum(car_steps / steps, 1),
        "acceleration_sd": np.sqrt(np.maximum(square - mean**2, 0)),
    }
