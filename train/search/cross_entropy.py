"""Cross-entropy search over small networks. A whole generation is one batch of envs."""

import io
from collections.abc import Callable

import numpy as np

from traffic_gym.baselines.network import Network
from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.compiling.measures import REWARD
from traffic_gym.storage.files import Files
from traffic_gym.train.common.learner import episode_seed, tapered
from traffic_gym.train.common.practice import Practice
from traffic_gym.train.common.recipe import CemRecipe
from traffic_gym.train.search.search_space import SearchSpace

_STATE_FILE = "search.npz"
_INERTIA = 0.5  # The old distribution's weight; it averages out a generation's luck.


class CrossEntropyLearner:
    def __init__(
        self, practice: Practice, recipe: CemRecipe, seed: int, saved: Files, start: Network | None
    ) -> None:
        """With a `start`, it searches for changes to that network."""
        self._space = SearchSpace(practice, recipe, seed, start)
        self._practice, self._task, self._recipe, self._seed = (
            practice,
            self._space.task,
            recipe,
            seed,
        )
        self._batch = Batch(self._task, recipe.population * recipe.episodes)
        if saved:
            with np.load(io.BytesIO(saved[_STATE_FILE]), allow_pickle=False) as state:
                self._generation = int(state["generation"])
                self._mean, self._variance = state["mean"], state["variance"]
        else:
            self._generation, self._mean = 0, self._space.first_vector()
            self._variance = np.full(self._space.size, recipe.spread**2)

    def learn(self, report: Callable[[int], None]) -> None:
        recipe = self._recipe
        cost = self._batch.size * self._task.agents * self._task.config.horizon
        while self._generation * cost < recipe.steps:
            extra = tapered(recipe.extra_spread, self._generation * cost / recipe.steps)
            self._generation += 1
            random = np.random.default_rng([self._seed, self._generation])
            noise = random.standard_normal((recipe.population, len(self._mean)))
            candidates = self._mean + noise * np.sqrt(self._variance + extra**2)
            ranking = np.argsort(-self._returns(candidates, random), kind="stable")
            elite = candidates[ranking[: max(round(recipe.elite * recipe.population), 2)]]
            self._mean = _INERTIA * self._mean + (1 - _INERTIA) * elite.mean(axis=0)
            self._variance = _INERTIA * self._variance + (1 - _INERTIA) * elite.var(axis=0)
            report(self._generation * cost)

    def network(self) -> Network:
        return self._space.networks(self._mean)

    def model_files(self) -> Files:
        return {}

    def snapshot(self) -> Files:
        file = io.BytesIO()
        np.savez(file, generation=self._generation, mean=self._mean, variance=self._variance)
        return {_STATE_FILE: file.getvalue()}

    def _returns(self, candidates: Array, random: np.random.Generator) -> Array:
        first, practice = episode_seed(self._seed, self._generation), self._practice
        seeds = list(range(first, first + self._recipe.episodes))
        if not practice.is_random:
            return self._play(self._batch, candidates, seeds)
        batches = (Batch(practice.informed(practice.draw(random)), len(candidates)) for _ in seeds)
        return np.mean(
            [self._play(b, candidates, [s]) for b, s in zip(batches, seeds, strict=True)], axis=0
        )

    def _play(self, batch: Batch, candidates: Array, seeds: list[int]) -> Array:
        """Each candidate's mean return over the episodes of `seeds`."""
        networks, (observations, _) = (
            self._space.networks(candidates),
            batch.reset(seeds * len(candidates)),
        )
        returns = np.zeros(batch.size)
        for _ in range(self._task.config.horizon):
            actions = networks(observations.reshape(len(candidates), -1, self._practice.inputs))
            observations, measures = batch.step(batch.check(actions.reshape(batch.size, -1)))
            returns += measures[REWARD]
        return returns.reshape(len(candidates), -1).mean(axis=1)
