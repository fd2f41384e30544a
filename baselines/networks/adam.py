"""Adam (Kingma and Ba, 2015), on a flat float32 vector."""

import math

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import f32, kernel

BETAS, EPSILON = (0.9, 0.999), 1e-5
_FINAL_SHARE = 0.02  # Of the initial learning rate.


def cosine_decay(rate: float, progress: float) -> float:
    """Return `rate` after cosine decay, which reaches a fiftieth of it when `progress` is 1."""
    return rate * (_FINAL_SHARE + (1 - _FINAL_SHARE) * (1 + math.cos(math.pi * progress)) / 2)


class Adam:
    def __init__(self, size: int) -> None:
        self.moments, self.steps = np.zeros((2, size), np.float32), 0
        self.scales = np.ones(size, np.float32)  # Each weight's factor on the learning rate.

    def step(self, weights: Array, gradient: Array, learning_rate: float) -> None:
        self.steps += 1
        first, second = (1 - beta**self.steps for beta in BETAS)  # Bias corrections.
        _adam(weights, gradient, self.moments, self.scales, learning_rate / first, 1 / second)


@kernel
def _adam(
    weights: Array, gradient: Array, moments: Array, scales: Array, rate: float, unbias: float
) -> None:
    for i in range(len(weights)):
        moments[0, i] += f32(1 - BETAS[0]) * (gradient[i] - moments[0, i])
        moments[1, i] += f32(1 - BETAS[1]) * (gradient[i] * gradient[i] - moments[1, i])
        denominator = math.sqrt(moments[1, i] * f32(unbias)) + f32(EPSILON)
        weights[i] -= f32(rate) * scales[i] * moments[0, i] / denominator
