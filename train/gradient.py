"""Gradient descent on Convoy's cost, by backpropagation through the road and the policy.

An update runs a few episodes with no exploration. It also runs a short *string* of controlled cars,
since a policy that has only ever followed humans may amplify its own waves.
"""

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
from traffic_gym.roads.convoy.gradient.penalties import BOUND_PENALTIES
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

_INITIAL_GAINS = {"gap": (0.004, 50.0), "speed": (-0.08, 0.0), "ahead_speed": (0.08, 0.0)}
_OUT_SCALE = 0.1  # The action of an output of 1. Good policies use a small part of its range.
_STATE_FILE = "gradient.npz"
_STRING, _STRING_STEPS = {"cars": 20, "controlled": "all", "trucks": 0.0}, 800
_MAX_NORM = 4  # Times the median episode's. Unclipped, one near miss would decide the update.
_DRAWN_ROADS = 4  # Per update. Making a road takes about as long as running its episode.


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
        self._model = _Model(practice, recipe, seed, start)
        self._adam = Adam(len(self._model.weights))
        self._penalties = BOUND_PENALTIES._replace(**practice.penalties)
        self._norms = np.zeros(2)  # The median gradient norm: on the road, and in the string.
        if state := read_arrays(saved, _STATE_FILE):
            self._model.weights[:], self._adam.moments[:] = state["weights"], state["moments"]
            self._adam.steps = int(state["updates"])
            self._norms = state["lengths"]

    def learn(self, report: Callable[[int], None]) -> None:
        recipe, task = self._recipe, self._practice.usual
        update_steps = recipe.episodes * task.agents * task.config.horizon
        while (done := self._adam.steps * update_steps) < recipe.steps:
            rate = annealed(recipe.learning_rate, done / recipe.steps)
            self._adam.step(self._model.weights, self._gradient(self._adam.steps + 1), rate)
            report(done + update_steps)

    def network(self) -> Network:
        return self._model.network()

    def model_files(self) -> Files:
        return {}

    def snapshot(self) -> Files:
        weights, adam = self._model.weights, self._adam
        state = {"moments": adam.moments, "updates": adam.steps, "lengths": self._norms}
        return {_STATE_FILE: array_file(weights=weights, **state)}

    def _gradient(self, update: int) -> Array:
        practice, recipe = self._practice, self._recipe
        random, seed = np.random.default_rng([self._seed, update]), episode_seed(self._seed, update)
        roads = [practice.usual]
        if practice.is_random:
            roads = [practice.draw(random) for _ in range(min(_DRAWN_ROADS, recipe.episodes))]
        roads = [self._with_min_noise(road) for road in roads]
        own: list[Array] = []
        for index, road in enumerate(roads):
            episodes = (recipe.episodes + index) // len(roads)
            own += self.gradients(road, road, seed + len(own), episodes)
        if not recipe.string_weight:
            return self._clipped_mean(own, 0)
        string = with_fields(road, _STRING | {"horizon": min(_STRING_STEPS, road.config.horizon)})
        of_string = self.gradients(string, road, seed + len(own), -(-recipe.episodes // 4))
        return self._clipped_mean(own, 0) + recipe.string_weight * self._clipped_mean(of_string, 1)

    def _with_min_noise(self, road: Task[Any]) -> Task[Any]:
        least = self._recipe.least_noise
        fields = {"sensor_noise": least} if road.config.sensor_noise < least else {}
        return with_fields(road, fields)

    def gradients(
        self, road: Task[Any], source: Task[Any], seed: int, episodes: int
    ) -> list[Array]:
        """Return each episode's gradient of the cost per second. Context inputs are `source`'s."""
        practice, batch, found = self._practice, Batch(road, episodes), []
        batch.reset(seed)
        network = replace(self.network(), told=practice.told).for_config(source.config)
        (columns, seconds), context = practice.means.flat, practice.told.inputs(source.config)
        rollout = Passes(road, network.layers, (columns, seconds[0]))
        for env in range(episodes):
            rollout.play(batch.roads.state, env)
            ((weights, biases), *later), _ = rollout.differentiate(self._penalties)
            first = np.vstack([weights, np.outer(context, biases)]), biases
            found.append(self._model.gradient([first, *later]) / road.config.seconds)
        return found

    def _clipped_mean(self, gradients: list[Array], kind: int) -> Array:
        """Clip and average. A gradient that overflowed, as behind unstable drivers, counts as 0."""
        each = np.array(gradients, float)
        each[~np.isfinite(each).all(axis=1)] = 0
        norms = np.maximum(np.linalg.norm(each, axis=1), 1e-30)
        median = self._norms[kind] or norms.min()
        # A running estimate of the median, which moves by at most a tenth in an update.
        self._norms[kind] = median * np.exp(0.1 * np.sign(norms - median).mean())
        return (np.minimum(_MAX_NORM * median / norms, 1) @ each / len(each)).astype(np.float32)


class _Model:
    """The policy network, with its weights as one flat vector on standardised inputs."""

    def __init__(
        self, practice: Practice, recipe: GradientRecipe, seed: int, start: Network | None
    ) -> None:
        first = start or _initial_policy(practice)
        self._basis = input_basis(practice)
        self._moments = input_moments(practice, seed, recipe.standardize, first, self._basis)
        self._shapes = list(pairwise([practice.inputs, *recipe.hidden, 1]))
        (weights, biases), *later = first.layers
        unmixed = on_basis(self._basis, weights), biases
        layers = _rescaled(on_scaled_inputs([unmixed, *later], *self._moments), 1 / _OUT_SCALE)
        self.weights = _flatten(layers if start else self._initial_layers(layers[0], seed))

    def network(self) -> Network:
        """Return the equivalent network on raw inputs."""
        layers, flat = [], self.weights.copy()
        for inputs, units in self._shapes:
            weights, biases, flat = np.split(flat, [inputs * units, (inputs + 1) * units])
            layers.append((weights.reshape(inputs, units), biases))
        (weights, biases), *later = on_raw_inputs(_rescaled(layers, _OUT_SCALE), *self._moments)
        return Network(((self._basis @ weights, biases), *later), "relu", "clip")

    def gradient(self, by_layer: Layers) -> Array:
        """Turn the gradients of the layers of `network()` into that of the flat weight vector."""
        ((weights, biases), *later), (mean, spread) = by_layer, self._moments
        weights = (self._basis.T @ weights - np.outer(mean, biases)) / spread[:, None]
        return _flatten(_rescaled([(weights, biases), *later], _OUT_SCALE))

    def _initial_layers(self, rule: Layer, seed: int) -> Layers:
        """Initialise random hidden units with no effect yet, and two a layer that carry `rule`."""
        random, layers = np.random.default_rng([seed, 0]), []
        carried, bias = rule
        for inputs, units in self._shapes[:-1]:
            weights = random.standard_normal((inputs, units)) / inputs**0.5
            biases = 0.5 * random.standard_normal(units)
            weights[:, :2], biases[:2] = carried * [1, -1], bias * [1, -1]
            layers.append((weights, biases))
            carried, bias = np.pad([1.0, -1.0], (0, units - 2))[:, None], np.zeros(1)
        return [*layers, (carried, bias)]


def _initial_policy(practice: Practice) -> Network:
    """Return the initial linear policy. For an ignored column it reads the fastest running mean."""
    rule, biases = linear_rule(practice.real, _INITIAL_GAINS)
    weights = np.pad(rule, ((0, practice.inputs - practice.observed), (0, 0)))
    columns, (seconds,) = practice.means.flat
    for column in practice.ignored:
        own = np.flatnonzero(columns == column)
        weights[practice.observed + own[seconds[own].argsort()[:1]]] = rule[column]
        weights[column] = 0
    return Network(((weights, biases),), "relu", "clip")


def _rescaled(layers: Layers, factor: float) -> Layers:
    *hidden, (weights, biases) = layers
    return [*hidden, (factor * weights, factor * biases)]


def _flatten(layers: Layers) -> Array:
    return np.concatenate([part.ravel() for layer in layers for part in layer], dtype=np.float32)
