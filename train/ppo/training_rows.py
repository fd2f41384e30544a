"""Batches of roads, stepped together as one table with a row for each controlled car."""

from itertools import accumulate, pairwise

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.batch.rows import CarRows
from traffic_gym.engine.compiler.jit import VECTOR
from traffic_gym.engine.runtime.slots import cars_in_slots
from traffic_gym.train.common.inputs import BatchMemory
from traffic_gym.train.common.learner import episode_seed
from traffic_gym.train.common.training_roads import Practice

_FEWEST_DRAWN, _MOST_DRAWN = 4, 32


class TrainingRows:
    """One batch of `envs` roads or, where roads are drawn, up to 32 smaller ones.

    A row is the inputs of a car's policy, and what the critic alone is told.
    All episodes end together. The number of rows may change then.
    """

    def __init__(self, practice: Practice, envs: int, stepping: CarRows) -> None:
        self._practice, self._stepping = practice, stepping
        # A batch of less than a vector of envs would be slow.
        drawn = min(max(envs // VECTOR, _FEWEST_DRAWN), _MOST_DRAWN, envs)
        parts = drawn if practice.is_random else 1
        self._sizes = [len(part) for part in np.array_split(range(envs), parts)]
        self._batches: list[Batch] = []
        self._columns = practice.observed + practice.means.width

    def restart(self, seed: int, stream: int) -> None:
        """Begin the episodes that belong to this point of the run."""
        practice, random = self._practice, np.random.default_rng([seed, stream, 2])
        if practice.is_random or not self._batches:
            self._batches = [Batch(practice.draw(random), size) for size in self._sizes]
        ends = [0, *accumulate(batch.size * batch.task.agents for batch in self._batches)]
        self._parts = [slice(*pair) for pair in pairwise(ends)]
        inputs = practice.inputs + len(practice.critic_told.names)
        self.rows = np.empty((ends[-1], inputs), np.float32)
        self.filled, self.stayed = np.ones((2, ends[-1]), bool)
        self._car_ids = np.full(ends[-1], -1)
        self._earned = 0.0
        self._memories = {batch: BatchMemory(batch, self._stepping.hold) for batch in self._batches}
        first = episode_seed(seed, 1 + stream)
        for batch, part in zip(self._batches, self._parts, strict=True):
            told = [t.inputs(batch.task.config) for t in (practice.told, practice.critic_told)]
            self.rows[part, self._columns :] = np.concatenate(told)
            self._show(batch, part, batch.reset(first)[0])
            first += batch.size

    @property
    def steps_left(self) -> int:
        """Calls of `step` until the episodes end."""
        batch = self._batches[0] if self._batches else None
        return (
            -((batch.elapsed(0) - batch.task.config.horizon) // self._stepping.hold) if batch else 0
        )

    @property
    def mean_return(self) -> float:
        """The team's, in these episodes so far."""
        return self._earned / sum(self._sizes)

    def step(self, actions: Array) -> Array:
        """Each row's reward. `rows` and `filled` are overwritten with what comes next.

        `stayed` then says which rows still hold the same car: a slot can be refilled at once.
        """
        rewards = np.empty(len(actions), np.float32)
        for batch, part in zip(self._batches, self._parts, strict=True):
            observations, rewards[part], _, team = self._stepping.step(batch, actions[part])
            self._earned += team.sum()
            self._show(batch, part, observations)
        return rewards

    def _show(self, batch: Batch, part: slice, observations: Array) -> None:
        rows = observations.reshape(-1, self._practice.observed)
        if self._practice.means.width:
            with self._memories[batch] as means:
                rows = self._practice.with_means(rows, means)
        self.rows[part, : self._columns] = rows
        if batch.task.has_slots:
            base = batch.base_observations() if batch.task.entry.observer else observations
            self.filled[part] = base[..., 0].ravel() > 0
            ids = cars_in_slots(batch.roads)
            self.stayed[part] = self.filled[part] & (ids.ravel() == self._car_ids[part])
            self._car_ids[part] = ids.ravel()
