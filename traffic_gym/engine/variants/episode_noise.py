"""Random draws for users' functions and sensors. They depend only on episode key and step."""

import zlib
from functools import cache
from statistics import NormalDist
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, whole_number
from traffic_gym.engine.compiler.jit import f32, inlined, kernel, u32
from traffic_gym.engine.compiler.noise import between, salt, uniform

_FIRST_PURPOSE = -(2**33)  # Below all counters that the roads' own noise uses.
_QUANTILES = 2**14


class EpisodeNoise:
    """A step's noise for one `purpose`. Each call gives new draws, whose first axis is the env."""

    def __init__(self, keys: Array, steps: Array, purpose: str) -> None:
        self._keys, self._steps, self._calls = keys, steps, 0
        self._purpose = _FIRST_PURPOSE - zlib.crc32(purpose.encode())

    def uniform(self, *shape: int) -> Array:
        draws = np.empty((len(self._keys), *(whole_number("shape", size, 0) for size in shape)))
        _fill_uniform(*self._next_call(), draws.reshape(len(draws), draws[0].size))
        return draws

    def normal(self, *shape: int) -> Array:
        radius = np.sqrt(-2 * np.log1p(-self.uniform(*shape)))
        return radius * np.cos(2 * np.pi * self.uniform(*shape))

    def blur(self, rows: Array, columns: range, spread: float) -> None:
        """Add normal noise to some columns of (env, agent, column), and clip them to [-1, 1]."""
        quantiles = _normal_quantiles()
        _blur(*self._next_call(), quantiles, f32(spread), columns.start, columns.stop, rows)

    def _next_call(self) -> tuple[Array, Array, int, int]:
        self._calls += 1
        return self._keys, self._steps, self._purpose, self._calls


class EpisodeGenerator:
    """A stand-in for the NumPy generator of a rule's `View`, which draws from episode noise."""

    def __init__(self, noise: EpisodeNoise) -> None:
        self._noise = noise

    def random(self, size: tuple[int, ...] = (), dtype: Any = float) -> Array:
        return self._noise.uniform(*self._after_env(size))

    def uniform(self, low: Any = 0, high: Any = 1, size: tuple[int, ...] = ()) -> Array:
        return low + (high - low) * self.random(size)

    def integers(
        self, low: Any, high: Any = None, size: tuple[int, ...] = (), dtype: Any = int
    ) -> Array:
        first, end = (0, low) if high is None else (low, high)
        return np.floor(self.uniform(first, end, size)).astype(dtype)

    def normal(self, loc: Any = 0, scale: Any = 1, size: tuple[int, ...] = ()) -> Array:
        return loc + scale * self._noise.normal(*self._after_env(size))

    def __getattr__(self, name: str) -> Any:
        raise self._refusal()

    def _after_env(self, size: Any) -> tuple[int, ...]:
        if not (isinstance(size, tuple) and len(size) > 1):
            raise self._refusal()
        return size[1:]

    def _refusal(self) -> InputError:
        return InputError(
            "compliance: here `published` can draw only by random, uniform, integers and normal, "
            "with size=view.shape.",
            "compliance",
        )


@cache
def _normal_quantiles() -> Array:
    """Tabulate normal quantiles, out to 4 SD. A lookup is several times faster than Box-Muller."""
    quantile = NormalDist().inv_cdf
    return np.array([quantile((k + 0.5) / _QUANTILES) for k in range(_QUANTILES)], np.float32)


@inlined
def _salt_of(key: int, step: int, purpose: int, call: int) -> int:
    return salt(salt(salt(key, purpose), step), call)


@kernel
def _fill_uniform(keys: Array, steps: Array, purpose: int, call: int, draws: Array) -> None:
    for env in range(len(draws)):
        noise = _salt_of(keys[env], steps[env], purpose, call)
        for index in range(draws.shape[1]):
            draws[env, index] = between(noise, index, 0.0, 1.0)


@kernel
def _blur(
    keys: Array,
    steps: Array,
    purpose: int,
    call: int,
    quantiles: Array,
    spread: float,
    first: int,
    last: int,
    rows: Array,
) -> None:
    for env in range(len(rows)):
        noise = _salt_of(keys[env], steps[env], purpose, call)
        for agent in range(rows.shape[1]):
            for column in range(u32(first), u32(last)):
                share = uniform(noise, agent * last + column)
                value = rows[env, agent, column] + spread * quantiles[u32(share * f32(_QUANTILES))]
                rows[env, agent, column] = min(max(value, f32(-1)), f32(1))
