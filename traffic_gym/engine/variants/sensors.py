"""Imperfect sensors: noisy and delayed observations."""

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.variants.episode_noise import EpisodeNoise


class Sensors:
    """Adds noise to (env, agent, ...) observations, and returns each `delay` steps later."""

    def __init__(self, shape: tuple[int, ...], columns: range, noise: float, delay: int) -> None:
        """`columns` are the columns of a car's flattened observation that get noise."""
        self._columns, self._noise = columns, noise
        self._readings = np.zeros((delay + 1, *shape), np.float32)  # A ring buffer.
        self._newest = 0

    def read(
        self, true: Array, noise: EpisodeNoise, new_cars: Array | None, empty: Array | None
    ) -> None:
        """Record a step's true observations. The masks `new_cars` and `empty` are (env, agent)."""
        self._newest = (self._newest + 1) % len(self._readings)
        reading = self._measure(true, noise, empty, self._readings[self._newest])
        if new_cars is not None:  # A new car sees its first reading until the delay has passed.
            self._readings[:, new_cars] = reading[new_cars]

    def restart(self, true: Array, noise: EpisodeNoise, envs: Array, empty: Array | None) -> None:
        self._readings[:, envs] = self._measure(true, noise, empty, np.empty_like(true))[envs]

    def shown(self) -> Array:
        return self._readings[(self._newest + 1) % len(self._readings)].copy()

    def extract(self) -> Array:
        """Return the buffered readings as (env, age, agent, ...), the newest first."""
        ages = self._newest - np.arange(len(self._readings))
        return self._readings[ages].swapaxes(0, 1)

    def insert(self, readings: Array) -> None:
        self._readings[self._newest - np.arange(len(self._readings))] = readings.swapaxes(0, 1)

    def _measure(self, true: Array, noise: EpisodeNoise, empty: Array | None, out: Array) -> Array:
        out[...] = true
        if self._noise:
            noise.blur(out.reshape(*out.shape[:2], -1), self._columns, self._noise)
        if empty is not None:
            out[empty] = 0
        return out
