"""An evolution strategy (Salimans et al., 2017): mirrored noise on weights gives a gradient.

It scores the very policy that is kept, with no random actions, which matters on roads where any
needless change of speed grows into a jam. Its small steps average over many drawn roads.
"""

import io
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from traffic_gym.baselines.network import Network
from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.compiling.measures import REWARD
from traffic_gym.engine.task.task import Task
from traffic_gym.storage.files import Files
from traffic_gym.train.common.learner import episode_seed, tapered
from traffic_gym.train.common.practice import Practice
from traffic_gym.train.common.recipe import EsRecipe
from traffic_gym.train.search.population import Population
from traffic_gym.train.search.search_space import SearchSpace
from traffic_gym.train.search.specialists import joined

_STATE_FILE = "evolution.npz"
_MOMENTUM, _SCALE_MEMORY = 0.8, 0.95
# A road on which the returns differ by less than this share of their mean counts for less.
_SMALL_DIFFERENCE = 0.03
_LAST_LAYERS_PACE = 0.3  # All its inputs are positive, so its weights pull together.


class EvolutionLearner:
    def __init__(
        self, practice: Practice, recipe: EsRecipe, seed: int, saved: Files, start: Network | None
    ) -> None:
        self._practice, self._recipe, self._seed = practice, recipe, seed
        self._spaces = [SearchSpace(part, recipe, seed, start) for part in practice.by_kind()]
        if saved:
            with np.load(io.BytesIO(saved[_STATE_FILE]), allow_pickle=False) as state:
                self._generation, self._scale = int(state["generation"]), float(state["scale"])
                self._mean, self._velocity = state["mean"], state["velocity"]
                self._average = state.get("average", self._mean).copy()
        else:
            self._generation, self._scale = 0, 0.0
            self._mean = np.array([space.first_vector() for space in self._spaces])
            self._velocity = np.zeros_like(self._mean)
            for space, vector in zip(self._spaces, self._mean, strict=True):
                if not (start or recipe.imitation):
                    space.add_linear_path(vector)
            self._average = self._mean.copy()
        self._paces = np.ones(self._spaces[0].size)
        self._paces[self._spaces[0].last_layer] = _LAST_LAYERS_PACE

    def learn(self, report: Callable[[int], None]) -> None:
        recipe, task = self._recipe, self._practice.usual
        cost = recipe.population * recipe.episodes * task.agents * task.config.horizon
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
        file, counts = io.BytesIO(), {"generation": self._generation, "scale": self._scale}
        vectors = {"mean": self._mean, "velocity": self._velocity, "average": self._average}
        np.savez(file, **vectors, **counts)  # type: ignore[arg-type]
        return {_STATE_FILE: file.getvalue()}

    def _gradient(self, spread: float) -> Array:
        """Each episode has a road and candidates of its own, which all meet the same traffic."""
        random = np.random.default_rng([self._seed, self._generation])
        first, gradient = episode_seed(self._seed, self._generation), np.zeros_like(self._mean)
        for seed in range(first, first + self._recipe.episodes):
            half = random.standard_normal((self._recipe.population // 2, len(self._paces)))
            noise, road = np.vstack([half, -half]), self._practice.draw(random)
            kind = self._practice.kind_of(road)
            candidates = self._mean[kind] + spread * self._paces * noise
            returns = self._returns(road, self._spaces[kind].networks(candidates), seed)
            usual = returns.std() + _SMALL_DIFFERENCE * abs(returns.mean()) + 1e-12
            gradient[kind] += (returns - returns.mean()) / usual @ noise
        return gradient

    def _returns(self, road: Task[Any], candidates: Network, seed: int) -> Array:
        batch, returns = Batch(road, self._recipe.population), np.zeros(self._recipe.population)
        networks = replace(candidates, told=self._practice.told)
        population = Population(networks.for_config(road.config), batch.no_actions)
        observations, _ = batch.reset([seed] * batch.size)
        for _ in range(road.config.horizon):
            observations, measures = batch.step(population.act(observations))
            returns += measures[REWARD]
        return returns
