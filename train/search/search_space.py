"""Small networks as flat vectors, for the algorithms that search without gradients."""

import io
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from traffic_gym.baselines.networks.network import Layer, Network
from traffic_gym.core.arrays import Array
from traffic_gym.core.limits import MAX_BATCH_BYTES, check_size
from traffic_gym.engine.task.task import Task
from traffic_gym.storage.files import Files
from traffic_gym.train.common.learner import (
    input_basis,
    input_moments,
    on_basis,
    on_raw_inputs,
    on_scaled_inputs,
)
from traffic_gym.train.common.recipe import SearchRecipe
from traffic_gym.train.common.training_roads import Practice

_PATH_WEIGHTS = np.array([0.6, -0.6])
_FORMER_UNIT = 0.1  # Of every continuous action, in a checkpoint that names none.


class SearchSpace:
    """Vectors whose entries matter about alike. With a `start`, they are changes to it.

    With a `linear` network, the first vector acts as that does, and inputs are scaled as they
    occur under it.
    """

    def __init__(
        self,
        practice: Practice,
        recipe: SearchRecipe,
        seed: int,
        start: Network | None,
        saved: Mapping[str, Array] | None = None,
        linear: Network | None = None,
    ) -> None:
        self.task = task = practice.usual
        self._practice, self._recipe, self._seed = practice, recipe, seed
        self._start, self._linear = start, linear
        usual = 1.0 if task.entry.actor else task.usual_action
        self.unit = float(saved.get("unit", _FORMER_UNIT)) if saved else usual
        first_speed = 1 if recipe.start_fast else getattr(recipe, "first_speed", 0.5)
        self.decoder = _decoder(task, first_speed, self.unit)
        if start:
            self.decoder = self.decoder[0], np.zeros_like(self.decoder[1])
        widths = [practice.inputs, *recipe.hidden, len(self.decoder[0])]
        self._shapes = [(inputs + 1, outputs) for inputs, outputs in pairwise(widths)]
        self.size = sum(rows * columns for rows, columns in self._shapes)
        rows = recipe.episodes * practice.most_agents
        needed = recipe.population * (
            (20 + 8 * recipe.episodes) * self.size + 8 * rows * practice.inputs
        )
        check_size("A generation", needed, MAX_BATCH_BYTES, "Lower population or hidden.")
        self._basis = input_basis(practice) if practice.means.width or practice.ignored else None
        self._moments = input_moments(practice, seed, recipe.standardize, linear, self._basis)

    @property
    def last_layer(self) -> slice:
        return slice(self.size - int(np.prod(self._shapes[-1])), self.size)

    def add_linear_path(self, vector: Array) -> None:
        """Make two units of a lone hidden layer a path from the inputs to the speed, still at zero.

        Through random features alone, a search finds the best constant speed before any feedback.
        """
        if len(self._shapes) == 2 and self._shapes[0][1] > 2:
            output = 0 if self.task.action_numbers > 1 else -1
            self._lay_path(vector, 0, output, np.zeros(self._shapes[0][0]))

    def _lay_path(self, vector: Array, pair: int, output: int, linear: Array) -> None:
        """Make a pair of hidden units give `output` what a `linear` layer's column would."""
        units, own = self._shapes[0][1], slice(2 * pair, 2 * pair + 2)
        vector[: self.last_layer.start].reshape(-1, units)[:, own] = linear[:, None] / _PATH_WEIGHTS
        vector[self.last_layer].reshape(units + 1, -1)[own, output] = np.sqrt(units) * _PATH_WEIGHTS

    def _take_over(self, vector: Array, linear: Network) -> None:
        ((weights, biases),), (decode, offset) = linear.layers, self.decoder
        weights = weights if self._basis is None else on_basis(self._basis, weights)
        ((weights, biases),) = on_scaled_inputs([(weights, biases - offset)], *self._moments)
        columns = np.vstack([weights * len(weights) ** 0.5, 2 * biases]) @ np.linalg.pinv(decode)
        if len(self._shapes) == 1:
            vector[:] = columns.ravel()
        for output in range(columns.shape[1] if len(self._shapes) > 1 else 0):
            self._lay_path(vector, output, output, columns[:, output])

    def first_vector(self) -> Array:
        if self._start:
            return np.zeros(self.size)
        vector = np.random.default_rng([self._seed, 0]).standard_normal(self.size)
        vector[self.last_layer] = 0  # Random features, and a neutral output.
        if self._linear:
            self._take_over(vector, self._linear)
        if not self._recipe.imitation:
            return vector
        from traffic_gym.train.common.imitation import fit_to_expert

        return fit_to_expert(
            self._practice, vector, self._layers, self._recipe.imitation, self._seed
        )

    def networks(self, parameters: Array) -> Network:
        """The network of a parameter vector, or a stack of them for a matrix."""
        head = "argmax" if self.task.action_count else "clip"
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
        (weights, biases), (decode, offset) = layers.pop(), map(convert, self.decoder)
        layers.append((weights @ decode, biases @ decode + offset))
        (weights, biases), *later = on_raw_inputs(layers, *map(convert, self._moments))
        return (weights if self._basis is None else convert(self._basis) @ weights, biases), *later


def _decoder(task: Task[Any], first_speed: float, unit: float) -> Layer:
    """A fixed linear map from the few searched outputs to a score for every action.

    The speed is searched as one number y: speed s scores s * y - s^2 / 2, which is highest for
    the s nearest to y. Lanes and manners have a score each. A continuous action is searched in
    multiples of `unit`.
    """
    if not task.action_parts:
        return unit * np.eye(task.action_numbers, dtype=np.float32), np.zeros(
            task.action_numbers, np.float32
        )
    *choices, speed = np.indices(task.action_parts).reshape(len(task.action_parts), -1)
    top = task.action_parts[-1] - 1
    rows = [choice == option for choice in choices for option in np.unique(choice)]
    offset = speed * top * first_speed - speed**2 / 2
    return np.array([*rows, speed * top / 2], np.float32), offset.astype(np.float32)


def read_arrays(saved: Files, name: str) -> dict[str, Array]:
    """What `array_file` wrote, or nothing in a new run."""
    if name not in saved:
        return {}
    with np.load(io.BytesIO(saved[name]), allow_pickle=False) as state:
        return dict(state)


def array_file(**arrays: Any) -> bytes:
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()
