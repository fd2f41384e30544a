"""Cross-entropy search over small networks. A whole generation is one batch of envs."""

import io
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from traffic_gym.baselines.network import Layer, Network
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import require_extra
from traffic_gym.core.limits import MAX_BATCH_BYTES, check_size
from traffic_gym.engine.batch import Batch
from traffic_gym.engine.measures import REWARD
from traffic_gym.engine.task import Task
from traffic_gym.storage.files import Files
from traffic_gym.train.learner import episode_seed, input_moments, on_raw_inputs, tapered
from traffic_gym.train.practice import Practice
from traffic_gym.train.recipe import CemRecipe

_STATE_FILE = "search.npz"
_INERTIA = 0.5  # The old distribution's weight; it averages out a generation's luck.
_CONTINUOUS_UNIT = 0.1  # Of the action's range: comfortable accelerations are small.


class CrossEntropyLearner:
    def __init__(
        self, practice: Practice, recipe: CemRecipe, seed: int, saved: Files, start: Network | None
    ) -> None:
        """With a `start`, it searches for changes to that network."""
        task = practice.informed(practice.usual)
        self._practice, self._task, self._recipe, self._seed = practice, task, recipe, seed
        self._decoder = _decoder(task, recipe.start_fast)
        widths = [len(task.observation_names), *recipe.hidden, len(self._decoder[0])]
        self._shapes = [(inputs + 1, outputs) for inputs, outputs in pairwise(widths)]
        size = sum(rows * columns for rows, columns in self._shapes)
        rows = recipe.episodes * practice.most_agents
        needed = recipe.population * (24 * size + 8 * rows * max(widths))
        check_size("A generation", needed, MAX_BATCH_BYTES, "Lower population or hidden.")
        self._batch = Batch(task, recipe.population * recipe.episodes)
        self._moments = input_moments(practice, seed, recipe.standardize)
        self._start = start
        self._generation = 0
        self._mean = np.random.default_rng([seed, 0]).standard_normal(size)
        self._mean[-np.prod(self._shapes[-1]) :] = 0  # Random features, and a neutral output.
        if start:
            self._mean[:] = 0
            self._decoder = self._decoder[0], np.zeros_like(self._decoder[1])
        self._variance = np.full(size, recipe.spread**2)
        if saved:
            with np.load(io.BytesIO(saved[_STATE_FILE]), allow_pickle=False) as state:
                self._generation = int(state["generation"])
                self._mean, self._variance = state["mean"], state["variance"]
        elif recipe.imitation:
            require_extra("train", "Imitating the expert", "torch")
            from traffic_gym.train.imitation import fit_to_expert

            self._mean = fit_to_expert(task, self._mean, self._layers, recipe.imitation, seed)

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
        return self._networks(self._mean)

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
            self._networks(candidates),
            batch.reset(seeds * len(candidates)),
        )
        returns = np.zeros(batch.size)
        for _ in range(self._task.config.horizon):
            actions = networks(observations.reshape(len(candidates), -1, len(self._moments[0])))
            observations, measures = batch.step(batch.check(actions.reshape(batch.size, -1)))
            returns += measures[REWARD]
        return returns.reshape(len(candidates), -1).mean(axis=1)

    def _networks(self, parameters: Array) -> Network:
        """The network of a parameter vector, or a stack of them for a matrix."""
        head = "argmax" if self._task.action_count else "clip"
        layers = self._layers(parameters.astype(np.float32), np.asarray)
        if self._start:
            pairs = zip(layers, self._start.layers, strict=True)
            layers = tuple((ours[0] + base[0], ours[1] + base[1]) for ours, base in pairs)
        return Network(layers, self._start.activation if self._start else "relu", head)

    def _layers(self, parameters: Any, convert: Callable[[Array], Any]) -> tuple[Layer, ...]:
        """Layers from raw observations to action scores. With `convert`, also in torch."""
        layers, used = [], 0
        for rows, columns in self._shapes:
            flat = parameters[..., used : used + rows * columns]
            matrix = flat.reshape(*flat.shape[:-1], rows, columns)
            biases = matrix[:, -1:] if matrix.ndim == 3 else matrix[-1]
            layers.append((matrix[..., :-1, :] * (rows - 1) ** -0.5, biases * 0.5))
            used += rows * columns
        (weights, biases), (decode, offset) = layers.pop(), map(convert, self._decoder)
        layers.append((weights @ decode, biases @ decode + offset))
        return on_raw_inputs(layers, *map(convert, self._moments))


def _decoder(task: Task[Any], start_fast: bool) -> Layer:
    """A fixed linear map from the few searched outputs to a score for every action.

    The speed is searched as one number y: speed s scores s * y - s^2 / 2, which is highest for
    the s nearest to y. Lanes and manners have a score each.
    """
    if not task.action_parts:
        return np.full((1, 1), _CONTINUOUS_UNIT, np.float32), np.zeros(1, np.float32)
    *choices, speed = np.indices(task.action_parts).reshape(len(task.action_parts), -1)
    top = task.action_parts[-1] - 1
    rows = [choice == option for choice in choices for option in np.unique(choice)]
    offset = speed * (top if start_fast else top / 2) - speed**2 / 2
    return np.array([*rows, speed * top / 2], np.float32), offset.astype(np.float32)
