"""The state of many roads, and the calls of the kernels that step it."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from traffic_gym.core import limits
from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.outputs import FIRST_METRIC, REWARD
from traffic_gym.engine.runtime.actions import no_actions
from traffic_gym.engine.runtime.memory import Recycler, aligned_zeros, batch_bytes
from traffic_gym.engine.runtime.threads import BatchKernel
from traffic_gym.engine.task.cars import Cars, wide_type
from traffic_gym.engine.task.task import Task


class BareRoads:
    """The state arrays of `size` roads and their kernels, without seeds or users' functions."""

    def __init__(self, task: Task[Any], size: int, threads: int = 1) -> None:
        limits.check_size(
            f"A batch of {size:,} {task.name} envs",
            batch_bytes(task, size, threads),
            limits.MAX_BATCH_BYTES,
            "Use fewer envs, cars or controlled cars.",
        )
        task = task.as_kernels_see_it
        self.task, self.size, self.threads = task, size, threads
        self.state = task.new_state(size, aligned_zeros)
        self.no_actions = no_actions(task, size)
        self._scratches = [task.new_scratch(size, aligned_zeros)]
        self._observations = Recycler((size, task.agents, len(task.features)))
        self._measure_shape = (FIRST_METRIC + len(task.metrics), size)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.task, self.size, self.threads), self.state._asdict()

    def __setstate__(self, arrays: dict[str, Array]) -> None:
        for name, array in arrays.items():
            getattr(self.state, name)[...] = array

    def start(self, keys: Array, exact: Any = None) -> None:
        """Begin an episode for each key. `exact` is what the task's `parse_start` returned."""
        self.insert(np.arange(self.size), {"key": keys})
        self._start_kernel.call()
        if exact is not None:
            self.task.place(self.state, exact)

    def restart(self, envs: Array, keys: Array, exact: Any = None) -> None:
        """Begin new episodes in `envs` only."""
        fresh = BareRoads(self.task, len(envs), self.threads)
        fresh.start(keys, exact)
        self.insert(envs, fresh.extract())

    def extract(self) -> dict[str, Array]:
        return self.task.extract(self.state, np.arange(self.size))

    def insert(self, envs: Array, rows: Mapping[str, Array]) -> None:
        self.task.insert(self.state, envs, rows)

    def step(self, actions: Array, moving: bool = True) -> tuple[Array, Array]:
        """Run the step kernel, and return new arrays of observations and measures."""
        observations, measures = self._new_outputs()
        self._step_kernel.call(moving, actions, observations, measures)
        return observations, measures

    def look(self) -> tuple[Array, Array]:
        """Return the current observations and measures without stepping."""
        return self.step(self.no_actions, moving=False)

    def first_look(self, envs: Array) -> tuple[Array, Array]:
        """Return the observations and measures after a reset of `envs`. The reward is 0."""
        observations, measures = self.look()
        measures[REWARD] = 0
        return observations, measures

    def observations(self) -> Array:
        return self.look()[0]

    base_observations = observations

    def cars(self) -> Cars:
        cars = self.task.cars(self.state)
        return cars if len(cars.id) == self.size else cars.rows(slice(self.size))

    def car_array(self, name: str) -> Array:
        """Return one of the task's `car_arrays` as (env, car), without building the others."""
        array = getattr(self.state, name)
        return self.task.by_env(array, wide_type(array))[: self.size]

    def local_rewards(self) -> Array:
        return self.task.local_rewards(self.state, self._scratches[0])[: self.size]

    def car_ids(self) -> Array:
        """Return the id of each agent's car, or -1 for an empty slot, as (env, agent)."""
        return np.array(self.task._ids_by_agent(self.state)[: self.size], np.int64, order="C")

    def distinct_actions(self, hold: int) -> Array | None:
        masks = self.task._distinct_actions(self.state, self._scratches[0], hold)
        return None if masks is None else masks[: self.size]

    def _new_outputs(self) -> tuple[Array, Array]:
        return self._observations.empty(), np.empty(self._measure_shape)

    @cached_property
    def _start_kernel(self) -> BatchKernel:
        return self._bind(type(self.task).start_kernel)

    @cached_property
    def _step_kernel(self) -> BatchKernel:
        return self._bind(type(self.task).step_kernel, True, self.no_actions, *self._new_outputs())

    def _bind(self, kernel: Callable[..., None], *sample: Any) -> BatchKernel:
        scratches = partial(_scratches_for, self.task, self.size, self._scratches)
        return BatchKernel(kernel, self.task.setup, self.state, scratches, self.threads, sample)


def _scratches_for(task: Task[Any], envs: int, made: list[Any], threads: int) -> list[Any]:
    """Return a scratch for each thread, and add the new ones to those already `made`."""
    made += [task.new_scratch(envs, aligned_zeros) for _ in range(threads - len(made))]
    return made[:threads]
