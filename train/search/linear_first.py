"""Searching linear policies first, from several starts, and then adding hidden units to the best.

A car that sees only its neighbours must hold back for minutes before the jam goes. Among many
weights, a search falls back to no control long before it finds that. Among a linear policy's few,
the cross-entropy method can afford a full covariance, and finds it from some of its starts.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from traffic_gym.baselines.networks.network import Network
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import refused
from traffic_gym.storage.files import Files
from traffic_gym.train.common.learner import Learner, episode_seed
from traffic_gym.train.common.recipe import SearchRecipe
from traffic_gym.train.common.training_roads import Practice
from traffic_gym.train.search.cross_entropy import Gaussian
from traffic_gym.train.search.population import generation_cost, mean_returns
from traffic_gym.train.search.search_space import SearchSpace, array_file, read_arrays

_STATE_FILE = "linear.npz"
_FIRST_SPREAD, _ELITE = 0.6, 0.2
_MOST_FINALS = 64  # Episodes on which the starts are compared.
_FIRST_STREAM = 2**32  # Of seeds, above those of the search that follows.


class LinearFirst:
    def __init__(
        self,
        search: Callable[..., Learner],
        practice: Practice,
        recipe: SearchRecipe,
        seed: int,
        saved: Files,
    ) -> None:
        self._search, self._practice, self._recipe, self._seed = search, practice, recipe, seed
        self._space = SearchSpace(practice, recipe.model_copy(update={"hidden": ()}), seed, None)
        if recipe.hidden and recipe.hidden[0] < (least := 2 * len(self._space.decoder[0])):
            raise refused("hidden", f"a linear policy takes {least} units. Use at least that.")
        self._cost = generation_cost(practice, recipe)
        self._generations = max(
            int(recipe.linear_first * recipe.steps / recipe.starts / self._cost), 1
        )
        self._found = list(read_arrays(saved, _STATE_FILE).get("found", ()))
        self._best = self._best_found() if self._found else np.zeros(self._space.size)
        self._then = self._main_search(saved) if len(self._found) == recipe.starts else None

    def learn(self, report: Callable[[int], None]) -> None:
        while len(self._found) < self._recipe.starts:
            self._found.append(self._search_once(len(self._found)))
            self._best = self._best_found()
            report(self._steps)
        self._then = self._then or self._main_search({})
        self._then.learn(lambda steps: report(self._steps + steps))

    def network(self) -> Network:
        return self._then.network() if self._then else self._space.networks(self._best)

    def model_files(self) -> Files:
        return {}

    def snapshot(self) -> Files:
        later = self._then.snapshot() if self._then else {}
        return {_STATE_FILE: array_file(found=self._found), **later}

    @property
    def _steps(self) -> int:
        return len(self._found) * self._generations * self._cost

    def _main_search(self, saved: Files) -> Learner:
        rest = self._recipe.model_copy(update={"steps": max(self._recipe.steps - self._steps, 1)})
        linear = self._space.networks(self._best)
        return self._search(self._practice, rest, self._seed, saved, None, linear)

    def _search_once(self, start: int) -> Array:
        count, size = self._recipe.population, self._space.size
        search = Gaussian(np.zeros(size), _FIRST_SPREAD**2 * np.eye(size))
        for generation in range(self._generations):
            stream = _FIRST_STREAM + 1 + start * self._generations + generation
            returns_of = partial(self._returns, stream=stream, episodes=self._recipe.episodes)
            search.improve(returns_of, count, _ELITE, np.random.default_rng([self._seed, stream]))
        return search.mean

    def _best_found(self) -> Array:
        found, episodes = np.array(self._found), min(self._generations, _MOST_FINALS)
        return found[
            self._returns(found, _FIRST_STREAM, episodes).argmax() if len(found) > 1 else 0
        ]

    def _returns(self, vectors: Array, stream: int, episodes: int) -> Array:
        first, roads = (
            episode_seed(self._seed, stream),
            np.random.default_rng([self._seed, stream, 1]),
        )
        networks = self._space.networks(vectors)
        return mean_returns(self._practice, networks, range(first, first + episodes), roads)
