"""The cross-entropy method (`cem`) on small networks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from traffic_gym.baselines.networks.network import Network
from traffic_gym.core.arrays import Array
from traffic_gym.core.job_pool import JobPool
from traffic_gym.storage.files import Files
from traffic_gym.train.common.learner import Learner, array_file, episode_seed, read_arrays, tapered
from traffic_gym.train.common.recipe import CemRecipe
from traffic_gym.train.common.training_roads import TrainingRoads
from traffic_gym.train.search.generations import generation_cost, mean_returns
from traffic_gym.train.search.search_space import SearchSpace

_STATE_FILE = "search.npz"


class CrossEntropyLearner(Learner):
    def __init__(
        self,
        roads: TrainingRoads,
        recipe: CemRecipe,
        seed: int,
        saved: Files,
        pool: JobPool,
        start: Network | None,
        linear: Network | None = None,
    ) -> None:
        self._roads, self._recipe, self._seed, self._pool = roads, recipe, seed, pool
        state = read_arrays(saved, _STATE_FILE)
        self._space = SearchSpace(roads, recipe, seed, start, state, linear)
        self._generation = int(state.get("generation", 0))
        if state:
            self._search = Gaussian(state["mean"], state["variance"])
        else:
            variance = np.full(self._space.size, recipe.spread**2)
            self._search = Gaussian(self._space.first_vector(), variance)

    def learn(self, report: Callable[[int], None]) -> None:
        recipe, cost = self._recipe, generation_cost(self._roads, self._recipe)
        while self._generation * cost < recipe.steps:
            extra = tapered(recipe.extra_spread, self._generation * cost / recipe.steps)
            self._generation += 1
            random = np.random.default_rng([self._seed, self._generation])
            returns_of = partial(self._returns, random)
            self._search.improve(returns_of, recipe.population, recipe.elite, random, extra)
            report(self._generation * cost)

    def network(self) -> Network:
        return self._space.networks(self._search.mean)

    def snapshot(self) -> Files:
        state = {"mean": self._search.mean, "variance": self._search.covariance}
        file = array_file(generation=self._generation, **state, unit=self._space.unit)
        return {_STATE_FILE: file}

    def _returns(self, random: np.random.Generator, candidates: Array) -> Array:
        first = episode_seed(self._seed, self._generation)
        seeds = range(first, first + self._recipe.episodes)
        networks = self._space.networks(candidates)
        return mean_returns(self._roads, networks, seeds, random, self._pool)


@dataclass
class Gaussian:
    """The sampling distribution. `covariance` is a full matrix, or only its diagonal."""

    mean: Array
    covariance: Array

    def improve(
        self,
        returns_of: Callable[[Array], Array],
        count: int,
        elite_share: float,
        random: np.random.Generator,
        extra_spread: float = 0.0,
    ) -> None:
        """Sample `count` candidates, and refit to the best. Only a diagonal uses `extra_spread`."""
        noise, is_full = random.standard_normal((count, len(self.mean))), self.covariance.ndim == 2
        if is_full:
            steps = noise @ np.linalg.cholesky(self.covariance).T
        else:
            steps = noise * np.sqrt(self.covariance + extra_spread**2)
        ranking = np.argsort(-returns_of(self.mean + steps), kind="stable")
        elite = steps[ranking[: max(round(elite_share * count), 2)]]
        # Moving only part of the way to the elite averages out a generation's luck.
        if is_full:  # Taken about the old mean, the covariance stretches along the mean's path.
            self.covariance += 0.25 * (elite.T @ elite / len(elite) - self.covariance)
            self.covariance += 1e-9 * np.eye(len(self.mean))
        else:
            self.covariance += 0.5 * (elite.var(axis=0) - self.covariance)
        self.mean = self.mean + (0.7 if is_full else 0.5) * elite.mean(axis=0)
