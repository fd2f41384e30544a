"""An evolution strategy (`es`; Salimans et al., 2017), with mirrored noise on the weights.

It scores deterministic policies, as the final one will be. That matters on roads where any
needless change of speed grows into a jam. Its small steps average over many randomised roads.
"""

from collections.abc import Callable

import numpy as np

from traffic_gym.baselines.networks.network import Network
from traffic_gym.core.arrays import Array
from traffic_gym.core.job_pool import JobPool
from traffic_gym.storage.files import Files
from traffic_gym.train.common.learner import Learner, array_file, episode_seed, read_arrays, tapered
from traffic_gym.train.common.recipe import EsRecipe
from traffic_gym.train.common.training_roads import TrainingRoads
from traffic_gym.train.search.generations import Contest, generation_cost, play_contests
from traffic_gym.train.search.search_space import SearchSpace
from traffic_gym.train.search.specialists import join_networks

_STATE_FILE = "evolution.npz"
_MOMENTUM = 0.8  # Adam's beta 1.
_SCALE_DECAY = 0.95  # Adam's beta 2.
# The last layer takes smaller steps: its inputs are all positive, so its weights' changes add up.
_LAST_LAYER_STEP = 0.3


class EvolutionLearner(Learner):
    def __init__(
        self,
        roads: TrainingRoads,
        recipe: EsRecipe,
        seed: int,
        saved: Files,
        pool: JobPool,
        start: Network | None,
        linear: Network | None = None,
    ) -> None:
        self._roads, self._recipe, self._seed, self._pool = roads, recipe, seed, pool
        state, parts = read_arrays(saved, _STATE_FILE), roads.by_kind()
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
        self._step_sizes = np.ones(self._spaces[0].size)
        self._step_sizes[self._spaces[0].last_layer] = _LAST_LAYER_STEP

    def learn(self, report: Callable[[int], None]) -> None:
        recipe, cost = self._recipe, generation_cost(self._roads, self._recipe)
        while self._generation * cost < recipe.steps:
            progress = self._generation * cost / recipe.steps
            self._generation += 1
            gradient = self._gradient(tapered(recipe.spread, 0.8 * progress))
            # Adam, but with one scale for all weights, so that an irrelevant weight stays put.
            self._velocity += (1 - _MOMENTUM) * (gradient - self._velocity)
            self._scale += (1 - _SCALE_DECAY) * (np.mean(gradient**2, 1).sum() - self._scale)
            scale = np.sqrt(self._scale / (1 - _SCALE_DECAY**self._generation)) + 1e-12
            rate = tapered(recipe.learning_rate, progress)
            # Once every candidate asks for top speed, none can find where slowing down pays. The
            # decay puts that off until late in the run.
            kept = max(1 - rate * recipe.speed_decay * (1 - progress), 0)
            self._mean[:, self._spaces[0].speed_weights] *= kept
            self._mean += rate * self._step_sizes * self._velocity / scale
            decay = 1 - cost / max(recipe.averaged * recipe.steps, cost)
            self._average = decay * self._average + (1 - decay) * self._mean
            report(self._generation * cost)

    def network(self) -> Network:
        networks = [space.networks(v) for space, v in zip(self._spaces, self._average, strict=True)]
        return join_networks(networks, self._roads.kinds) if self._roads.kinds else networks[0]

    def snapshot(self) -> Files:
        counts = {"generation": self._generation, "scale": self._scale}
        vectors = {"mean": self._mean, "velocity": self._velocity, "average": self._average}
        return {_STATE_FILE: array_file(**vectors, **counts, unit=self._spaces[0].unit)}

    def _gradient(self, spread: float) -> Array:
        """Estimate the gradient. Each episode has its own candidates, all in the same traffic."""
        random = np.random.default_rng([self._seed, self._generation])
        first, gradient = episode_seed(self._seed, self._generation), np.zeros_like(self._mean)
        contests, directions = [], []
        for seed in range(first, first + self._recipe.episodes):
            half = random.standard_normal((self._recipe.population // 2, len(self._step_sizes)))
            noise, road = np.vstack([half, -half]), self._roads.draw(random)
            kind = self._roads.kind_of(road)
            candidates = self._mean[kind] + spread * self._step_sizes * noise
            contests.append(Contest(road, self._spaces[kind].networks(candidates), [seed]))
            directions.append((kind, noise))
        results = play_contests(self._roads, contests, self._pool)
        for (kind, noise), result in zip(directions, results, strict=True):
            returns = result[:, 0]
            std = returns.std() + self._recipe.small_difference * abs(returns.mean()) + 1e-12
            gradient[kind] += (returns - returns.mean()) / std @ noise
        return gradient
