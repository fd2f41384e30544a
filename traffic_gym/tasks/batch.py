"""Many episodes of one task, stepped by one compiled call. Every shell is built on this."""

import math
import secrets
from collections.abc import Callable, Mapping, Sequence
from hashlib import blake2b
from typing import Any

import numpy as np

from traffic_gym.core import limits
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, whole_number
from traffic_gym.roads.jit import entry_point
from traffic_gym.roads.noise import episode_keys
from traffic_gym.tasks.actions import check_actions
from traffic_gym.tasks.base import Task
from traffic_gym.tasks.snapshot import Cars
from traffic_gym.tasks.threads import share_out

Seeds = int | Sequence[int | None] | None


def batch_bytes(task: Task[Any], envs: int, threads: int = 1) -> int:
    """The memory of a batch and one step's output, found without allocating any."""

    def phantom(shape: tuple[int, ...], dtype: Any) -> Array:
        return np.broadcast_to(np.zeros((), dtype), shape)

    state = sum(array.nbytes for array in task.new_state(envs, phantom))
    scratch = sum(array.nbytes for array in task.new_scratch(envs, phantom))
    # An observation, the action, and the bounds that Gymnasium's batched spaces keep.
    per_agent = 16 * len(task.features) + 32
    return state + threads * scratch + envs * task.agents * per_agent


class Batch:
    """`size` episodes. `reset` and `step` return new arrays: observations and figures.

    Observations are (env, agent, feature). Figures are (row, env): the reward, then the
    task's metrics.
    """

    def __init__(self, task: Task[Any], size: int, threads: int = 1) -> None:
        self.task = task
        self.size = size = whole_number("num_envs", size, 1, limits.MAX_ENVS)
        threads = whole_number("threads", threads, 1, limits.MAX_THREADS)
        limits.check_size(
            f"A batch of {size:,} {task.name} envs",
            batch_bytes(task, size, threads),
            limits.MAX_BATCH_BYTES,
            "Use fewer envs, cars or controlled cars.",
        )
        self.state = task.new_state(size, _aligned_zeros)
        self.started = False
        self._compiled: dict[Callable[..., None], Callable[..., None]] = {}
        self._units = len(self.state.key)
        self._scratches = [
            task.new_scratch(size, _aligned_zeros) for _ in range(min(threads, self._units))
        ]
        self._envs = np.arange(size)
        self._seeds = np.frombuffer(bytearray(secrets.token_bytes(8 * size)), np.uint64)
        self._episodes = np.zeros(size, np.int64)
        # One clock and a deadline an env spare each step a pass over the batch.
        self._clock = 0
        self._deadlines = np.zeros(size, np.int64)
        self._first_deadline = 0
        self._action_count = task.action_count
        self._observation_shape = (size, task.agents, len(task.features))
        self._figure_shape = (1 + len(task.metrics), size)
        action_type = np.int64 if self._action_count else np.float64
        self.no_actions = np.zeros((size, task.agents), action_type)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_compiled": {}}

    def reset(
        self,
        seed: Seeds = None,
        options: Mapping[str, Any] | None = None,
        mask: Array | None = None,
    ) -> tuple[Array, Array]:
        """Start new episodes, everywhere or where `mask` is set. An int seed means seed + i."""
        start = self.task.parse_options(options or {})
        envs = self._envs if mask is None else np.flatnonzero(mask)
        if len(envs) < self.size and not self.started:
            raise InputError("reset_mask: the first reset must include every env.")
        if seed is not None:
            self._reseed(seed, envs)
        keys = np.empty(len(envs), np.uint64)
        episode_keys(self._seeds[envs], self._episodes[envs], keys)
        if len(envs) == self.size:
            self._start(keys, start)
        else:
            fresh = Batch(self.task, len(envs), len(self._scratches))
            fresh._start(keys, start)
            here, there = self._locate(envs), fresh._locate(fresh._envs)
            for name in set(self.state._fields) - set(self.task.shared_state):
                getattr(self.state, name)[here] = getattr(fresh.state, name)[there]
        self._episodes[envs] += 1
        self._deadlines[envs] = self._clock + self.task.config.horizon
        self._first_deadline = int(self._deadlines.min())
        self.started = True
        observations, figures = self._run_step(False, self.no_actions)
        figures[0] = 0
        return observations, figures

    def check(self, actions: Any, single: bool = False) -> Array:
        """`actions` in the form that `step` takes, or an InputError."""
        leading = () if single else (self.size,)
        return check_actions(actions, leading, self.task.agents, self._action_count)

    def step(self, actions: Array) -> tuple[Array, Array]:
        """Advance every episode. `actions` must have come from `check`."""
        self._clock += 1
        return self._run_step(True, actions)

    @property
    def any_truncated(self) -> bool:
        return self._clock >= self._first_deadline

    def truncated(self) -> Array:
        return self._deadlines <= self._clock if self.any_truncated else np.zeros(self.size, bool)

    def elapsed(self, env: int) -> int:
        """Steps since this env's reset."""
        return int(self._clock - self._deadlines[env] + self.task.config.horizon)

    def cars(self) -> Cars:
        return self.task.cars(self.state, self._envs)

    def flows(self) -> Array:
        return self._run_step(False, self.no_actions)[1][1]

    def local_rewards(self) -> Array:
        return self.task.local_rewards(self.state, self._scratches[0], self._envs)

    def _locate(self, envs: Array) -> tuple[Any, ...]:
        return self.task.locate(self.state, envs)

    def _reseed(self, seed: Any, envs: Array) -> None:
        if not np.iterable(seed):
            first = whole_number("seed", seed, 0)
            seed = range(first, first + self.size)
        if len(seed) != self.size:
            raise InputError(f"seed: a list needs one seed for each of the {self.size} envs.")
        given = [env for env in envs.tolist() if seed[env] is not None]
        self._seeds[given] = np.array([_seed_bits(seed[env]) for env in given], np.uint64)
        self._episodes[given] = 0

    def _start(self, keys: Array, start: Any) -> None:
        self.state.key[self._locate(self._envs)] = keys
        self._run(type(self.task).start_kernel)
        if start is not None:
            self.task.place(self.state, start)

    def _run_step(self, moving: bool, actions: Array) -> tuple[Array, Array]:
        observations = np.empty(self._observation_shape, np.float32)
        figures = np.empty(self._figure_shape)
        self._run(type(self.task).step_kernel, moving, actions, observations, figures)
        return observations, figures

    def _run(self, kernel: Callable[..., None], *arguments: Any) -> None:
        setup, state, scratches = self.task.setup, self.state, self._scratches
        whole = (setup, state, scratches[0], 0, self._units, *arguments)
        compiled = self._compiled.get(kernel)
        if compiled is None:
            compiled = self._compiled[kernel] = entry_point(kernel, whole)
        if len(scratches) == 1:
            compiled(*whole)
        else:
            share_out(
                lambda *part: compiled(setup, state, *part, *arguments), scratches, self._units
            )


def _seed_bits(seed: Any) -> int:
    if type(seed) is not int or seed < 0:
        seed = whole_number("seed", seed, 0)
    if seed < 2**64:
        return seed
    return int.from_bytes(blake2b(hex(seed).encode(), digest_size=8).digest())


def _aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two.

    The room after them keeps one thread's prefetches out of another's scratch.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 1024, np.uint8)
    skip = -memory.ctypes.data % 64
    return memory[skip : skip + size].view(dtype).reshape(shape)
