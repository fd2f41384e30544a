"""Cross-entropy search over small networks. A whole generation is one batch of envs."""

from collections.abc import Callable

import numpy as np

from traffic_gym.baselines.network import Network
from traffic_gym.core.arrays import Array
from traffic_gym.storage.files import Files
from traffic_gym.train.common.learner import episode_seed, tapered
from traffic_gym.train.common.practice import Practice
from traffic_gym.train.common.recipe import CemRecipe
from traffic_gym.train.search.playing import generation_cost, mean_returns
from traffic_gym.train.search.search_space import SearchSpace
from traffic_gym.train.search.state_file import array_file, read_arrays

_STATE_FILE = "search.npz"
_INERTIA = 0.5  # The old distribution's weight; it averages out a generation's luck.


class CrossEntropyLearner:
    def __init__(
        self,
        practice: Practice,
        recipe: CemRecipe,
        seed: int,
        saved: Files,
        start: Network | None,
        linear: Network | None = None,
    ) -> None:
        """With a `start`, it searches for changes to that network."""
        self._practice, self._recipe, self._seed = practice, recipe, seed
        state = read_arrays(saved, _STATE_FILE)
        self._space = SearchSpace(practice, recipe, seed, start, state, linear)
        if state:
            self._generation = int(state["generation"])
            self._mean, self._variance = state["mean"], state["variance"]
        else:
            self._generation, self._mean = 0, self._space.first_vector()
            self._variance = np.full(self._space.size, recipe.spread**2)

    def learn(self, report: Callable[[int], None]) -> None:
        recipe, cost = self._recipe, generation_cost(self._practice, self._recipe)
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
        state = {"generation": self._generation, "mean": self._mean, "variance": self._variance}
        return {_STATE_FILE: array_file(**state, unit=self._space.unit)}

    def _returns(self, candidates: Array, random: np.random.Generator) -> Array:
        first = episode_seed(self._seed, self._generation)
        seeds = range(first, first + self._recipe.episodes)
        return mean_returns(self._practice, self._space.networks(candidates), seeds, random)
