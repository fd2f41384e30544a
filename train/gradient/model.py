"""The network that the gradient trains, on scaled inputs and with its weights as one vector."""

from itertools import pairwise

import numpy as np

from traffic_gym.baselines.network import Layer, Network
from traffic_gym.core.arrays import Array
from traffic_gym.roads.convoy.gradient.passes import Layers, linear_rule
from traffic_gym.train.common.learner import (
    input_basis,
    input_moments,
    on_basis,
    on_raw_inputs,
    on_scaled_inputs,
)
from traffic_gym.train.common.practice import Practice
from traffic_gym.train.common.recipe import GradientRecipe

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
