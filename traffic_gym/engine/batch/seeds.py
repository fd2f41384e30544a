"""Users' seeds, and the 64-bit key that they give each episode. The key decides all its noise."""

import secrets
from collections.abc import Sequence
from hashlib import blake2b
from typing import Any, NamedTuple, Self

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, whole_number
from traffic_gym.engine.compiler.noise import episode_keys

Seeds = int | Sequence[int | None] | None


class Streams(NamedTuple):
    """Each env's seed, and the number of episodes that the env has started since it was seeded."""

    seeds: Array
    episodes: Array

    @classmethod
    def unseeded(cls, envs: int) -> Self:
        entropy = np.frombuffer(secrets.token_bytes(8 * envs), np.uint64)
        return cls(entropy, np.zeros(envs, np.int64))

    def expand(self, envs: int) -> "Streams":
        """Expand one env's stream to `envs` envs: env i gets the seed + i."""
        return Streams(self.seeds + np.arange(envs, dtype=np.uint64), self.episodes.repeat(envs))

    def reseeded(self, seed: Any, envs: Array) -> "Streams":
        """Return a copy with `envs` reseeded. Env i gets an int `seed` + i, or a list's entry i."""
        seeds, episodes, size = self.seeds.copy(), self.episodes.copy(), len(self.seeds)
        if seed is not None:
            if not np.iterable(seed):
                first = whole_number("seed", seed, 0)
                seed = range(first, first + size)
            if len(seed) != size:
                raise InputError(f"seed: a list needs one seed for each of the {size} envs.")
            given = [env for env in envs.tolist() if seed[env] is not None]
            seeds[given] = np.array([_seed_bits(seed[env]) for env in given], np.uint64)
            episodes[given] = 0
        return Streams(seeds, episodes)

    def keys(self, envs: Array, ahead: int = 0) -> Array:
        """Return the key of each env's next episode, with `ahead` added to its episode number."""
        keys = np.empty(len(envs), np.uint64)
        episode_keys(self.seeds[envs], self.episodes[envs] + ahead, keys)
        return keys


def seeded_envs(seed: Any, envs: int) -> Array:
    """Return a mask of the envs for which `seed` gives a seed."""
    return np.array([s is not None for s in (seed if np.iterable(seed) else [seed] * envs)])


def _seed_bits(seed: Any) -> int:
    if type(seed) is not int or seed < 0:
        seed = whole_number("seed", seed, 0)
    if seed < 2**64:
        return seed
    return int.from_bytes(blake2b(hex(seed).encode(), digest_size=8).digest())
