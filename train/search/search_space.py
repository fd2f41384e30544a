"""Small networks as flat parameter vectors, for `cem` and `es`."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from traffic_gym.baselines.networks.network import Layer, Network
from traffic_gym.core.arrays import Array
from traffic_gym.core.limits import MAX_BATCH_BYTES, check_size
from traffic_gym.engine.task.task import Task
from traffic_gym.train.common.learner import (
    factor_out_scaling,
    fold_in_scaling,
    input_basis,
    input_moments,
    options_of_actions,
    weights_in_basis,
)
from traffic_gym.train.common.recipe import SearchRecipe
from traffic_gym.train.common.training_roads import TrainingRoads

_PATH_WEIGHTS = np.array([0.6, -0.6])  # Two opposite ReLUs make a line: relu(x) - relu(-x) = x.
_HEAD_GAIN, _HEAD_BIAS = 5.0, 0.5  # With these, a first generation's noise can overturn the bias.
_FORMER_UNIT = 0.1  # The `unit` of continuous actions in older checkpoints, which store none.


class SearchSpace:
    """A mapping from vectors to networks, scaled so that all entries have a similar effect.

    With a `start`, a vector is an offset from that network. With a `linear` network, the initial
    vector reproduces its actions, and the inputs' means and stds are measured while it drives.
    `unit` is the typical size of a continuous action, by which the outputs are multiplied.
    """

    def __init__(
        self,
        roads: TrainingRoads,
        recipe: SearchRecipe,
        seed: int,
        start: Network | None,
        saved: Mapping[str, Array] | None = None,
        linear: Network | None = None,
    ) -> None:
        self.task = task = roads.nominal
        self._roads, self._recipe, self._seed = roads, recipe, seed
        self._start, self._linear = start, linear
        default_unit = 1.0 if task.entry.actor else task.usual_action
        self.unit = float(saved.get("unit", _FORMER_UNIT)) if saved else default_unit
        first_speed = 1 if recipe.start_fast else getattr(recipe, "first_speed", 0.5)
        decoder = _heads_decoder if recipe.heads else partial(_decoder, unit=self.unit)
        self.decoder = decoder(task, first_speed)
        if start:
            self.decoder = self.decoder[0], np.zeros_like(self.decoder[1])
        widths = [roads.inputs, *recipe.hidden, len(self.decoder[0])]
        self._shapes = [(inputs + 1, outputs) for inputs, outputs in pairwise(widths)]
        self.size = sum(rows * columns for rows, columns in self._shapes)
        rows = recipe.episodes * roads.most_agents
        bytes_each = (20 + 8 * recipe.episodes) * self.size + 8 * rows * roads.inputs
        needed = recipe.population * bytes_each
        check_size("A generation", needed, MAX_BATCH_BYTES, "Lower population or hidden.")
        self._basis = input_basis(roads) if roads.means.width or roads.ignored else None
        self._moments = input_moments(roads, seed, recipe.standardize, linear, self._basis)

    @property
    def last_layer(self) -> slice:
        return slice(self.size - int(np.prod(self._shapes[-1])), self.size)

    @property
    def speed_weights(self) -> Array:
        """The indices of the weights and biases of a discrete action's speed, its last part."""
        outputs = self.task.action_parts[-1] if self._recipe.heads else 1
        return np.arange(self.size)[self.last_layer].reshape(self._shapes[-1])[:, -outputs:].ravel()

    def first_vector(self) -> Array:
        if self._start:
            return np.zeros(self.size)
        vector = np.random.default_rng([self._seed, 0]).standard_normal(self.size)
        vector[self.last_layer] = 0  # Random features, and a neutral output.
        if self._linear:
            self._embed_linear(vector, self._linear)
        if not self._recipe.imitation:
            return vector
        from traffic_gym.train.common.imitation import fit_to_expert

        updates = self._recipe.imitation
        return fit_to_expert(self._roads, vector, self._layers, updates, self._seed)

    def networks(self, parameters: Array) -> Network:
        """Return the network of a parameter vector, or a stack of networks for a matrix."""
        head = "argmax" if self.task.action_count else "clip"
        layers = self._layers(parameters.astype(np.float32), np.asarray)
        if self._start:
            pairs = zip(layers, self._start.layers, strict=True)
            layers = tuple((ours[0] + base[0], ours[1] + base[1]) for ours, base in pairs)
        return Network(layers, self._start.activation if self._start else "relu", head)

    def add_linear_path(self, vector: Array) -> None:
        """Make two hidden units a linear path from the inputs to the speed, with gains of 0.

        Without one, a search settles on the best constant speed before it finds any feedback.
        """
        if len(self._shapes) == 2 and self._shapes[0][1] > 2 and not self._recipe.heads:
            output = 0 if self.task.action_numbers > 1 else -1
            self._set_linear_path(vector, 0, output, np.zeros(self._shapes[0][0]))

    def _set_linear_path(self, vector: Array, pair: int, output: int, linear: Array) -> None:
        """Make a pair of ReLU units add the affine function `linear` of the inputs to `output`."""
        units, two = self._shapes[0][1], slice(2 * pair, 2 * pair + 2)
        vector[: self.last_layer.start].reshape(-1, units)[:, two] = linear[:, None] / _PATH_WEIGHTS
        vector[self.last_layer].reshape(units + 1, -1)[two, output] = np.sqrt(units) * _PATH_WEIGHTS

    def _embed_linear(self, vector: Array, linear: Network) -> None:
        ((weights, biases),), (decode, offset) = linear.layers, self.decoder
        weights = weights if self._basis is None else weights_in_basis(self._basis, weights)
        ((weights, biases),) = factor_out_scaling([(weights, biases - offset)], *self._moments)
        columns = np.vstack([weights * len(weights) ** 0.5, 2 * biases]) @ np.linalg.pinv(decode)
        if len(self._shapes) == 1:
            vector[:] = columns.ravel()
        for output in range(columns.shape[1] if len(self._shapes) > 1 else 0):
            self._set_linear_path(vector, output, output, columns[:, output])

    def _layers(self, parameters: Any, convert: Callable[[Array], Any]) -> tuple[Layer, ...]:
        """Return the layers from raw inputs to action scores. `convert` makes arrays or tensors."""
        layers, used = [], 0
        for rows, columns in self._shapes:
            flat = parameters[..., used : used + rows * columns]
            matrix = flat.reshape(*flat.shape[:-1], rows, columns)
            biases = matrix[:, -1:] if matrix.ndim == 3 else matrix[-1]
            layers.append((matrix[..., :-1, :] * (rows - 1) ** -0.5, biases * 0.5))
            used += rows * columns
        (weights, biases), (decode, offset) = layers.pop(), map(convert, self.decoder)
        layers.append((weights @ decode, biases @ decode + offset))
        (weights, biases), *later = fold_in_scaling(layers, *map(convert, self._moments))
        return (weights if self._basis is None else convert(self._basis) @ weights, biases), *later


def _decoder(task: Task[Any], first_speed: float, unit: float) -> Layer:
    """Return a fixed linear map from the few searched outputs to a score for every action.

    The speed is searched as one number y: speed s scores s * y - s^2 / 2, which is highest for the
    s nearest to y. Each option of the action's other parts, such as the lane, has its own score. A
    continuous action is searched in multiples of `unit`.
    """
    if not task.action_parts:
        size = task.action_numbers
        return unit * np.eye(size, dtype=np.float32), np.zeros(size, np.float32)
    speeds = task.action_parts[-1]
    speed, top = np.arange(task.action_count) % speeds, speeds - 1
    rows = options_of_actions(task.action_parts)[:-speeds]
    offset = speed * top * first_speed - speed**2 / 2
    return np.array([*rows, speed * top / 2], np.float32), offset.astype(np.float32)


def _heads_decoder(task: Task[Any], first_speed: float) -> Layer:
    """Return the map from a score for each option of each part to their sum for every action.

    The untrained policy takes each part's first option, which keeps the lane, and `first_speed`.
    """
    *choices, speeds = task.action_parts
    options = options_of_actions(task.action_parts)
    preferred = [np.eye(count)[0] for count in choices]
    preferred.append(np.eye(speeds)[round(first_speed * (speeds - 1))])
    offset = _HEAD_BIAS * np.concatenate(preferred) @ options
    return _HEAD_GAIN * options, offset.astype(np.float32)
