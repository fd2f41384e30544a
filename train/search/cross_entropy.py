"""Cross-entropy search over small networks. A whole generation is one batch of envs."""

from collections.abc import Callable
from functools import partial

import numpy as np

from traffic_gym.baselines.network import Network
from traffic_gym.core.arrays import Array
from traffic_gym.storage.files import Files
from traffic_gym.train.common.learner import episode_seed, tapered
from traffic_gym.train.common.practice import Practice
from traffic_gym.train.common.recipe import CemRecipe
from traffic_gym.train.search.gaussian import Gaussian
from traffic_gym.train.search.playing import generation_cost, mean_returns
from traffic_gym.train.search.search_space import SearchSpace
from traffic_gym.train.search.state_file import array_file, read_arrays

_STATE_FILE = "search.npz"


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
        self._generation = int(state.get("generation", 0))
        if state:
            self._search = Gaussian(state["mean"], state["variance"])
        else:
            variance = np.full(self._space.size, recipe.spread**2)
            self._search = Gaussian(self._space.first_vector(), variance)

    def learn(self, report: Callable[[int], None]) -> None:
        recipe, cost = self._recipe, generation_cost(self._practice, self._recipe)
        while self._generation * cost < recipe.steps:
            extra = tapered(recipe.extra_spread, self._generation * cost / recipe.steps)
            self._generation += 1
            random = np.random.default_rng([self._seed, self._generation])
            returns_of = partial(self._returns, random)
            self._search.improve(returns_of, recipe.population, recipe.elite, random, extra)
            report(self._generation * cost)

    def network(self) -> Network:
        return self._space.networks(self._search.mean)

    def model_files(self) -> Files:
        return {}

    def snapshot(self) -> Files:
        state = {"mean": self._search.mean, "variance": self._search.covariance}
        file = array_file(generation=self._generation, **state, unit=self._space.unit)
        return {_STATE_FILE: file}

    def _returns(self, random: np.random.Generator, candidates: Array) -> Array:
        first = episode_seed(self._seed, self._generation)
        seeds = range(first, first + self._recipe.episodes)
        return mean_returns(self._practice, self._space.networks(candidates), seeds, random)
