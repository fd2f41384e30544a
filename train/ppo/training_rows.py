"""Batches of roads, stepped together as one table with a row for each controlled car."""

from itertools import accumulate, pairwise

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.batch.rows import CarRows, RowStep
from traffic_gym.engine.compiler.jit import VECTOR
from traffic_gym.train.common.inputs import BatchMemory
from traffic_gym.train.common.learner import episode_seed
from traffic_gym.train.common.training_roads import TrainingRoads

_MIN_BATCHES, _MAX_BATCHES = 4, 32


class TrainingRows:
    """`envs` roads in one batch. Domain randomisation splits it into up to 32, a draw for each.

    `rows` holds each car's policy inputs, then the critic's extra inputs. On an open road, cars
    come and go: `filled` is true where a row holds a car, and `stayed` where it holds the same car
    as before the step. All episodes end together, and the number of rows may then change.
    """

    def __init__(self, roads: TrainingRoads, envs: int, car_rows: CarRows) -> None:
        self._roads, self._car_rows = roads, car_rows
        # A batch with fewer envs than a SIMD vector holds would be slow.
        random_batches = min(max(envs // VECTOR, _MIN_BATCHES), _MAX_BATCHES, envs)
        parts = random_batches if roads.is_random else 1
        self._sizes = [len(part) for part in np.array_split(range(envs), parts)]
        self._batches: list[Batch] = []
        self._columns = roads.observed + roads.means.width

    def restart(self, seed: int, stream: int) -> None:
        """Start new episodes, whose roads and seeds depend only on `seed` and `stream`."""
        roads, random = self._roads, np.random.default_rng([seed, stream, 2])
        if roads.is_random or not self._batches:
            self._batches = [Batch(roads.draw(random), size) for size in self._sizes]
        ends = [0, *accumulate(batch.size * batch.task.agents for batch in self._batches)]
        self._parts = [slice(*pair) for pair in pairwise(ends)]
        inputs = roads.inputs + len(roads.critic_told.names)
        self.rows = np.empty((ends[-1], inputs), np.float32)
        self.filled, self.stayed = np.ones((2, ends[-1]), bool)
        self._car_ids = np.full(ends[-1], -1)
        self._team_return = 0.0
        self._memories = {batch: BatchMemory(batch, self._car_rows.hold) for batch in self._batches}
        first = episode_seed(seed, 1 + stream)
        for batch, part in zip(self._batches, self._parts, strict=True):
            contexts = [c.inputs(batch.task.config) for c in (roads.told, roads.critic_told)]
            self.rows[part, self._columns :] = np.concatenate(contexts)
            self._write_rows(batch, part, batch.reset(first)[0])
            first += batch.size

    @property
    def steps_left(self) -> int:
        """The number of calls of `step` until the episodes end."""
        if not self._batches:
            return 0
        batch = self._batches[0]
        return -((batch.elapsed(0) - batch.task.config.horizon) // self._car_rows.hold)

    @property
    def mean_return(self) -> float:
        """The return of the road-wide reward in these episodes so far, averaged over the roads."""
        return self._team_return / sum(self._sizes)

    def step(self, actions: Array) -> Array:
        """Step all roads, update `rows`, `filled` and `stayed`, and return each row's reward."""
        rewards = np.empty(len(actions), np.float32)
        for batch, part in zip(self._batches, self._parts, strict=True):
            _, rewards[part], _, team = self._step_batch(batch, part, actions[part])
            self._team_return += team.sum()
        return rewards

    def _step_batch(self, batch: Batch, part: slice, actions: Array) -> RowStep:
        step = self._car_rows.step(batch, actions)
        self._write_rows(batch, part, step.observations)
        return step

    def _write_rows(self, batch: Batch, part: slice, observations: Array) -> None:
        rows = observations.reshape(-1, self._roads.observed)
        if self._roads.means.width:
            with self._memories[batch] as means:
                rows = self._roads.with_means(rows, means)
        self.rows[part, : self._columns] = rows
        if batch.task.has_slots:
            base = batch.base_observations() if batch.task.entry.observer else observations
            self.filled[part] = base[..., 0].ravel() > 0
            ids = batch.car_ids()
            self.stayed[part] = self.filled[part] & (ids.ravel() == self._car_ids[part])
            self._car_ids[part] = ids.ravel()
