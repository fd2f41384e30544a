"""Searching linear policies first, with several restarts, and then adding hidden units to the best.

A car that sees only its neighbours must hold back for minutes before the jam clears. With many
weights, a search settles on no control long before it finds that strategy. A linear policy has so
few that the cross-entropy method can afford a full covariance, and some of its restarts find it.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from traffic_gym.baselines.networks.network import Network
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import refused
from traffic_gym.core.job_pool import JobPool
from traffic_gym.storage.files import Files
from traffic_gym.train.common.learner import Learner, array_file, episode_seed, read_arrays
from traffic_gym.train.common.recipe import SearchRecipe
from traffic_gym.train.common.training_roads import TrainingRoads
from traffic_gym.train.search.cross_entropy import Gaussian
from traffic_gym.train.search.generations import generation_cost, mean_returns
from traffic_gym.train.search.search_space import SearchSpace

_STATE_FILE = "linear.npz"
_FIRST_SPREAD = 0.6  # The weights' standard deviation in the first generation.
_ELITE = 0.2  # The share of a generation that the next is fitted to.
_MAX_FINAL_EPISODES = 64  # Episodes on which the restarts' results are compared.
_FIRST_STREAM = 2**32  # The first block of episode seeds, above those of the main search.


class LinearFirst(Learner):
    def __init__(
        self,
        search: Callable[..., Learner],
        roads: TrainingRoads,
        recipe: SearchRecipe,
        seed: int,
        saved: Files,
        pool: JobPool,
    ) -> None:
        self._search, self._roads, self._recipe, self._seed = search, roads, recipe, seed
        self._pool = pool
        self._space = SearchSpace(roads, recipe.model_copy(update={"hidden": ()}), seed, None)
        if recipe.hidden and recipe.hidden[0] < (least := 2 * len(self._space.decoder[0])):
            raise refused("hidden", f"a linear policy takes {least} units. Use at least that.")
        self._cost = generation_cost(roads, recipe)
        steps_per_start = recipe.linear_first * recipe.steps / recipe.starts
        self._generations = max(int(steps_per_start / self._cost), 1)
        self._solutions = list(read_arrays(saved, _STATE_FILE).get("found", ()))
        self._best = self._best_solution() if self._solutions else np.zeros(self._space.size)
        self._main = self._make_main(saved) if len(self._solutions) == recipe.starts else None

    def learn(self, report: Callable[[int], None]) -> None:
        while len(self._solutions) < self._recipe.starts:
            self._solutions.append(self._search_linear(len(self._solutions)))
            self._best = self._best_solution()
            report(self._steps)
        self._main = self._main or self._make_main({})
        self._main.learn(lambda steps: report(self._steps + steps))

    def network(self) -> Network:
        return self._main.network() if self._main else self._space.networks(self._best)

    def snapshot(self) -> Files:
        later = self._main.snapshot() if self._main else {}
        return {_STATE_FILE: array_file(found=self._solutions), **later}

    @property
    def _steps(self) -> int:
        return len(self._solutions) * self._generations * self._cost

    def _make_main(self, saved: Files) -> Learner:
        rest = self._recipe.model_copy(update={"steps": max(self._recipe.steps - self._steps, 1)})
        linear = self._space.networks(self._best)
        return self._search(self._roads, rest, self._seed, saved, self._pool, None, linear)

    def _search_linear(self, start: int) -> Array:
        count, size = self._recipe.population, self._space.size
        search = Gaussian(np.zeros(size), _FIRST_SPREAD**2 * np.eye(size))
        for generation in range(self._generations):
            stream = _FIRST_STREAM + 1 + start * self._generations + generation
            returns_of = partial(self._returns, stream=stream, episodes=self._recipe.episodes)
            search.improve(returns_of, count, _ELITE, np.random.default_rng([self._seed, stream]))
        return search.mean

    def _best_solution(self) -> Array:
        if len(self._solutions) == 1:
            return np.array(self._solutions[0])
        vectors, episodes = np.array(self._solutions), min(self._generations, _MAX_FINAL_EPISODES)
        return vectors[self._returns(vectors, _FIRST_STREAM, episodes).argmax()]

    def _returns(self, vectors: Array, stream: int, episodes: int) -> Array:
        first = episode_seed(self._seed, stream)
        random = np.random.default_rng([self._seed, stream, 1])
        networks = self._space.networks(vectors)
        seeds = range(first, first + episodes)
        return mean_returns(self._roads, networks, seeds, random, self._pool)
