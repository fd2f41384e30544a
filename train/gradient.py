"""Gradient descent on Convoy's cost, by a backward pass through the road and the policy."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from traffic_gym.baselines.networks.adam import Adam, annealed
from traffic_gym.baselines.networks.network import Layer, Network
from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.factory.tasks import with_fields
from traffic_gym.engine.task.task import Task
from traffic_gym.roads.convoy.gradient.forward import OFF_THE_BOUNDS
from traffic_gym.roads.convoy.gradient.rollout import Layers, Passes, linear_rule
from traffic_gym.storage.files import Files
from traffic_gym.train.common.learner import (
    episode_seed,
    input_basis,
    input_moments,
    on_basis,
    on_raw_inputs,
    on_scaled_inputs,
)
from traffic_gym.train.common.recipe import GradientRecipe
from traffic_gym.train.common.training_roads import Practice
from traffic_gym.train.search.search_space import array_file, read_arrays

_FIRST_RULE = {"gap": (0.004, 50.0), "speed": (-0.08, 0.0), "ahead_speed": (0.08, 0.0)}
_OUTPUT = 0.1  # The action of an output of 1. Good policies use a small part of its range.


class Model:
    def __init__(
        self, practice: Practice, recipe: GradientRecipe, seed: int, start: Network | None
    ) -> None:
        first = start or _first_rule(practice)
        self._basis = input_basis(practice)
        self._moments = input_moments(practice, seed, recipe.standardize, first, self._basis)
        self._shapes = list(pairwise([practice.inputs, *recipe.hidden, 1]))
        (weights, biases), *later = first.layers
        unmixed = on_basis(self._basis, weights), biases
        layers = _with_output(on_scaled_inputs([unmixed, *later], *self._moments), 1 / _OUTPUT)
        self.weights = _flat(layers if start else self._new(layers[0], seed))

    def network(self) -> Network:
        """On the policy's inputs as they are."""
        layers, flat = [], self.weights.copy()
        for inputs, units in self._shapes:
            weights, biases, flat = np.split(flat, [inputs * units, (inputs + 1) * units])
            layers.append((weights.reshape(inputs, units), biases))
        (weights, biases), *later = on_raw_inputs(_with_output(layers, _OUTPUT), *self._moments)
        return Network(((self._basis @ weights, biases), *later), "relu", "clip")

    def gradient(self, slopes: Layers) -> Array:
        """By `weights`, from the derivatives by the layers of `network`."""
        ((weights, biases), *later), (mean, spread) = slopes, self._moments
        weights = (self._basis.T @ weights - np.outer(mean, biases)) / spread[:, None]
        return _flat(_with_output([(weights, biases), *later], _OUTPUT))

    def _new(self, rule: Layer, seed: int) -> Layers:
        """Random features that do not yet act, and two units a layer that carry a linear rule."""
        random, layers = np.random.default_rng([seed, 0]), []
        carried, bias = rule
        for inputs, units in self._shapes[:-1]:
            weights = random.standard_normal((inputs, units)) / inputs**0.5
            biases = 0.5 * random.standard_normal(units)
            weights[:, :2], biases[:2] = carried * [1, -1], bias * [1, -1]
            layers.append((weights, biases))
            carried, bias = np.pad([1.0, -1.0], (0, units - 2))[:, None], np.zeros(1)
        return [*layers, (carried, bias)]


def _first_rule(practice: Practice) -> Network:
    """In place of an ignored column, it reads the fastest mean of that."""
    seen, biases = linear_rule(practice.real, _FIRST_RULE)
    weights = np.pad(seen, ((0, practice.inputs - practice.observed), (0, 0)))
    columns, (seconds,) = practice.means.flat
    for column in practice.ignored:
        own = np.flatnonzero(columns == column)
        weights[practice.observed + own[seconds[own].argsort()[:1]]] = seen[column]
        weights[column] = 0
    return Network(((weights, biases),), "relu", "clip")


def _with_output(layers: Layers, factor: float) -> Layers:
    *hidden, (weights, biases) = layers
    return [*hidden, (factor * weights, factor * biases)]


def _flat(layers: Layers) -> Array:
    return np.concatenate([part.ravel() for layer in layers for part in layer], dtype=np.float32)


_STATE_FILE = "gradient.npz"
_STRING, _STRING_STEPS = {"cars": 20, "controlled": "all", "trucks": 0.0}, 800
_LONGEST = 4  # An episode's gradient, over the median's. One near miss would decide the update.
_DRAWN_ROADS = 4  # In an update. Making one takes about as long as playing it.


class GradientLearner:
    def __init__(
        self,
        practice: Practice,
        recipe: GradientRecipe,
        seed: int,
        saved: Files,
        start: Network | None,
    ) -> None:
        self._practice, self._recipe, self._seed = practice, recipe, seed
        self._model = Model(practice, recipe, seed, start)
        self._adam = Adam(len(self._model.weights))
        self._penalties = OFF_THE_BOUNDS._replace(**practice.penalties)
        self._lengths = np.zeros(2)  # Of a usual episode's gradient: on the road, and in a string.
        if state := read_arrays(saved, _STATE_FILE):
            self._model.weights[:], self._adam.moments[:] = state["weights"], state["moments"]
            self._adam.steps = int(state["updates"])
            self._lengths = state["lengths"]

    def learn(self, report: Callable[[int], None]) -> None:
        recipe, task = self._recipe, self._practice.usual
        cost = recipe.episodes * task.agents * task.config.horizon
        while (done := self._adam.steps * cost) < recipe.steps:
            rate = annealed(recipe.learning_rate, done / recipe.steps)
            self._adam.step(self._model.weights, self._gradient(self._adam.steps + 1), rate)
            report(done + cost)

    def network(self) -> Network:
        return self._model.network()

    def model_files(self) -> Files:
        return {}

    def snapshot(self) -> Files:
        weights, adam = self._model.weights, self._adam
        state = {"moments": adam.moments, "updates": adam.steps, "lengths": self._lengths}
        return {_STATE_FILE: array_file(weights=weights, **state)}

    def _gradient(self, update: int) -> Array:
        practice, recipe = self._practice, self._recipe
        random, seed = np.random.default_rng([self._seed, update]), episode_seed(self._seed, update)
        roads = [practice.usual]
        if practice.is_random:
            roads = [practice.draw(random) for _ in range(min(_DRAWN_ROADS, recipe.episodes))]
        roads = [self._noisy(road) for road in roads]
        own: list[Array] = []
        for index, road in enumerate(roads):
            episodes = (recipe.episodes + index) // len(roads)
            own += self.gradients(road, road, seed + len(own), episodes)
        if not recipe.string_weight:
            return self._clipped_mean(own, 0)
        string = with_fields(road, _STRING | {"horizon": min(_STRING_STEPS, road.config.horizon)})
        of_string = self.gradients(string, road, seed + len(own), -(-recipe.episodes // 4))
        return self._clipped_mean(own, 0) + recipe.string_weight * self._clipped_mean(of_string, 1)

    def _noisy(self, road: Task[Any]) -> Task[Any]:
        least = self._recipe.least_noise
        return with_fields(
            road, {"sensor_noise": least} if road.config.sensor_noise < least else {}
        )

    def gradients(self, road: Task[Any], told: Task[Any], seed: int, episodes: int) -> list[Array]:
        """Of each episode's cost per second. The policy's context is that of the road `told`."""
        practice, batch, found = self._practice, Batch(road, episodes), []
        batch.reset(seed)
        network = replace(self.network(), told=practice.told).for_config(told.config)
        (columns, seconds), context = practice.means.flat, practice.told.inputs(told.config)
        passes = Passes(road, network.layers, (columns, seconds[0]))
        for env in range(episodes):
            passes.play(batch.roads.state, env)
            ((weights, biases), *later), _ = passes.differentiate(self._penalties)
            first = np.vstack([weights, np.outer(context, biases)]), biases
            found.append(self._model.gradient([first, *later]) / road.config.seconds)
        return found

    def _clipped_mean(self, gradients: list[Array], kind: int) -> Array:
        """One that has overflowed, as it may behind thousands of unstable drivers, counts as 0."""
        each = np.array(gradients, float)
        each[~np.isfinite(each).all(axis=1)] = 0
        lengths = np.maximum(np.linalg.norm(each, axis=1), 1e-30)
        usual = self._lengths[kind] or lengths.min()
        # It moves by a tenth at most, and comes to rest at the median.
        self._lengths[kind] = usual * np.exp(0.1 * np.sign(lengths - usual).mean())
        return (np.minimum(_LONGEST * usual / lengths, 1) @ each / len(each)).astype(np.float32)
