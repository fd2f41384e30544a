"""An evolution strategy (Salimans et al., 2017): mirrored noise on weights gives a gradient.

It scores the very policy that is kept, with no random actions, which matters on roads where any
needless change of speed grows into a jam. Its small steps average over many drawn roads.
"""

from collections.abc import Callable

import numpy as np

from traffic_gym.baselines.networks.network import Network
from traffic_gym.core.arrays import Array
from traffic_gym.storage.files import Files
from traffic_gym.train.common.learner import episode_seed, tapered
from traffic_gym.train.common.recipe import EsRecipe
from traffic_gym.train.common.training_roads import Practice
from traffic_gym.train.search.population import generation_cost, play_networks
from traffic_gym.train.search.search_space import SearchSpace, array_file, read_arrays
from traffic_gym.train.search.specialists import joined

_STATE_FILE = "evolution.npz"
_MOMENTUM, _SCALE_MEMORY = 0.8, 0.95
_LAST_LAYERS_PACE = 0.3  # All its inputs are positive, so its weights pull together.


class EvolutionLearner:
    def __init__(
        self,
        practice: Practice,
        recipe: EsRecipe,
        seed: int,
        saved: Files,
        start: Network | None,
        linear: Network | None = None,
    ) -> None:
        self._practice, self._recipe, self._seed = practice, recipe, seed
        state, parts = read_arrays(saved, _STATE_FILE), practice.by_kind()
        self._spaces = [SearchSpace(part, recipe, seed, start, state, linear) for part in parts]
        if state:
            self._generation, self._scale = int(state["generation"]), float(state["scale"])
            self._mean, self._velocity = state["mean"], state["velocity"]
            self._average = state.get("average", self._mean).copy()
        else:
            self._generation, self._scale = 0, 0.0
            self._mean = np.array([space.first_vector() for space in self._spaces])
            self._velocity = np.zeros_like(self._mean)
            for space, vector in zip(self._spaces, self._mean, strict=True):
                if not (start or linear or recipe.imitation):
                    space.add_linear_path(vector)
            self._average = self._mean.copy()
        self._paces = np.ones(self._spaces[0].size)
        self._paces[self._spaces[0].last_layer] = _LAST_LAYERS_PACE

    def learn(self, report: Callable[[int], None]) -> None:
        recipe, cost = self._recipe, generation_cost(self._practice, self._recipe)
        while self._generation * cost < recipe.steps:
            progress = self._generation * cost / recipe.steps
            self._generation += 1
            gradient = self._gradient(tapered(recipe.spread, 0.8 * progress))
            # As Adam, but with one scale for all weights: one that does not matter stays put.
            self._velocity += (1 - _MOMENTUM) * (gradient - self._velocity)
            self._scale += (1 - _SCALE_MEMORY) * (np.mean(gradient**2, 1).sum() - self._scale)
            scale = np.sqrt(self._scale / (1 - _SCALE_MEMORY**self._generation)) + 1e-12
            self._mean += (
                tapered(recipe.learning_rate, progress) * self._paces * self._velocity / scale
            )
            kept = 1 - cost / max(recipe.averaged * recipe.steps, cost)
            self._average = kept * self._average + (1 - kept) * self._mean
            report(self._generation * cost)

    def network(self) -> Network:
        each = [space.networks(v) for space, v in zip(self._spaces, self._average, strict=True)]
        return joined(each, self._practice.kinds) if self._practice.kinds else each[0]

    def model_files(self) -> Files:
        return {}

    def snapshot(self) -> Files:
        counts = {"generation": self._generation, "scale": self._scale}
        vectors = {"mean": self._mean, "velocity": self._velocity, "average": self._average}
        return {_STATE_FILE: array_file(**vectors, **counts, unit=self._spaces[0].unit)}

    def _gradient(self, spread: float) -> Array:
        """Each episode has a road and candidates of its own, which all meet the same traffic."""
        random = np.random.default_rng([self._seed, self._generation])
        first, gradient = episode_seed(self._seed, self._generation), np.zeros_like(self._mean)
        for seed in range(first, first + self._recipe.episodes):
            half = random.standard_normal((self._recipe.population // 2, len(self._paces)))
            noise, road = np.vstack([half, -half]), self._practice.draw(random)
            kind = self._practice.kind_of(road)
            candidates = self._mean[kind] + spread * self._paces * noise
            networks = self._spaces[kind].networks(candidates)
            returns = play_networks(self._practice, road, networks, [seed])[:, 0]
            usual = returns.std() + self._recipe.small_difference * abs(returns.mean()) + 1e-12
            gradient[kind] += (returns - returns.mean()) / usual @ noise
        return gradient
