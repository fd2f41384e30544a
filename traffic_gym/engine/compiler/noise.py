"""Counter-based noise: every draw is a hash of (episode key, step, index).

No draw depends on another, so an episode is the same in any batch and on any thread, and two
policies meet the same noise. A salt is the hash of key and step, which a step's draws share.
"""

import math

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import f32, i32, inlined, kernel, u32, u64
from traffic_gym.engine.compiler.simd import cast

_GOLDEN = u64(0x9E3779B97F4A7C15)


@inlined
def salt(key: int, counter: int) -> int:
    """Hash a key and a counter to 64 bits (SplitMix64). Start states use negative counters."""
    bits = u64(key) + u64(counter + 1) * _GOLDEN
    bits = (bits ^ (bits >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> u64(27))) * u64(0x94D049BB133111EB)
    return bits ^ (bits >> u64(31))


@inlined
def _hash(low: int, high: int, index: int) -> int:
    # The result has 24 bits. The arithmetic is 32-bit, so that loops over it vectorise.
    bits = cast(u32(low) + cast(index, u32) * u32(0x9E3779B9), u32)
    bits = cast((bits ^ (bits >> u32(16))) * u32(0x7FEB352D), u32)
    bits = cast(bits ^ (bits >> u32(15)) ^ u32(high), u32)
    bits = cast(bits * u32(0x846CA68B), u32)
    return cast(bits >> u32(8), i32)


@inlined
def uniform(step_salt: int, index: int) -> float:
    """Return draw number `index` of a step: uniform on [0, 1), with 24 bits."""
    return cast(_hash(u32(step_salt), u32(u64(step_salt) >> u64(32)), index), f32) * f32(2.0**-24)


@kernel
def next_salts(keys: Array, steps: Array, halves: Array) -> None:
    """Write each episode's salt into `halves` (2, episode), 32 bits each, and advance `steps`."""
    for episode in range(len(keys)):
        bits = salt(keys[episode], steps[episode])
        halves[0, episode], halves[1, episode] = u32(bits), u32(u64(bits) >> u64(32))
        steps[episode] += 1


@inlined
def uniform_of(halves: Array, episode: int, index: int) -> float:
    """Return a 24-bit draw from [0, 1) for one episode, given the `halves` from `next_salts`."""
    return f32(draw_of(halves, episode, index)) * f32(2.0**-24)


@inlined
def draw_of(halves: Array, episode: int, index: int) -> int:
    """Return a 24-bit integer draw, which is below `draw_threshold(p)` with probability p."""
    return _hash(halves[0, episode], halves[1, episode], index)


def draw_threshold(chance: float) -> int:
    return i32(math.ceil(float(f32(chance)) * 2**24))  # In 32 bits, as the draws are.


@inlined
def between(step_salt: int, index: int, low: float, high: float) -> float:
    """Return a uniform draw from [low, high), with 53 bits."""
    return low + (high - low) * (u64(salt(step_salt, index)) >> u64(11)) * 2.0**-53


@kernel
def pick_sorted(step_salt: int, population: int, picks: Array) -> None:
    """Fill `picks` with a uniformly random subset of range(population), in rising order."""
    found = candidate = 0
    while found < len(picks):
        picks[found] = candidate
        found += between(step_salt, candidate, 0, population - candidate) < len(picks) - found
        candidate += 1


@kernel
def episode_keys(seeds: Array, episodes: Array, keys: Array) -> None:
    """Fill `keys` from each env's seed and its number of episodes since it was seeded."""
    for env in range(len(keys)):
        keys[env] = salt(salt(seeds[env], 0), episodes[env])
