"""A differentiable rollout: the arrays and the calls of the forward and backward passes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from traffic_gym.core.arrays import VECTOR, Array
from traffic_gym.core.limits import MAX_BATCH_BYTES, check_size
from traffic_gym.engine.runtime.memory import aligned_zeros
from traffic_gym.engine.task.config import disturbances
from traffic_gym.engine.task.task import Task
from traffic_gym.engine.variants.episode_noise import EpisodeNoise
from traffic_gym.roads.convoy.gradient.backward import AGENT_ROWS, STATE_ROWS, Gradients, backward
from traffic_gym.roads.convoy.gradient.forward import TAPE_ROWS, Actor, Tape, forward
from traffic_gym.roads.convoy.gradient.penalties import Penalties
from traffic_gym.roads.convoy.state import ACCEL, Convoys, places_for

Layers = Sequence[tuple[Array, Array]]  # Weights of shape (inputs, outputs), and biases.
_NO_MEANS = np.zeros(0, np.int64), np.zeros(0, np.float32)
_NO_STEPS = np.zeros((0, 0, 0), np.float32)


class DifferentiableRollout:
    """One episode driven by a network. `means` has its running means' columns and time constants.

    `action_offsets` are added to the network's actions, and may be changed between episodes.
    """

    def __init__(self, task: Any, layers: Layers, means: tuple[Array, Array] = _NO_MEANS) -> None:
        self._task, self._sensors = task, disturbances(task.config)
        self._roads = task.new_state(1, aligned_zeros)
        self._scratch = task.new_scratch(1, aligned_zeros)
        self._widths = widths = np.array([len(weights) for weights, _ in layers])
        steps, agents, columns = task.config.horizon, task.agents, len(task.features)
        padded, places = _padded(widths.tolist()), self._roads.position.shape[1]
        delay, tape = self._sensors.get("sensor_delay", 0), tape_shapes(task, widths.tolist())
        grads = (
            (len(layers), padded + 1, padded),
            (steps, agents),
            (len(STATE_ROWS), places),
            (len(AGENT_ROWS), agents),
            (steps + delay, agents, columns),
            (agents, len(means[0])),
            (len(layers), padded),
        )
        self.tape, self._grads = Tape(*map(_zeros, tape)), Gradients(*map(_zeros, grads))
        self.action_offsets = offsets = _zeros((steps, agents))
        weights = _zeros(grads[0])
        for own, (given, biases) in zip(weights, layers, strict=True):
            own[: len(given), : len(biases)], own[-1, : len(biases)] = given, biases
        transposed = np.ascontiguousarray(weights[:, :-1].swapaxes(1, 2))
        rates = np.minimum(np.float32(task.config.step_seconds) / means[1], 1)
        noise = _zeros((steps * ("sensor_noise" in self._sensors), agents, columns))
        self._actor = Actor(widths, weights, transposed, offsets, means[0], rates, noise, delay)

    def run(self, starts: Convoys, road: int) -> None:
        """Run an episode from a copy of row `road` of `starts`, and record it on the tape."""
        for own, given in zip(self._roads, starts, strict=True):
            own[0] = given[road]
        if len(noise := self._actor.noise):
            noise[:], keys = 0, self._roads.key.repeat(len(noise))
            drawn = EpisodeNoise(keys, np.arange(len(noise)), "sensors")  # The env's own noise.
            drawn.blur(noise, range(noise.shape[2]), self._sensors["sensor_noise"])
        actions = np.zeros(self._task.agents)
        forward(self._task.road, self._roads, self._scratch, self._actor, self.tape, actions)

    @property
    def trajectories(self) -> Array:
        """The controlled cars' speeds and gaps in the last episode, as (step + 1, 2, agent)."""
        return self.tape.road[:, :, self._roads.driven[0]]

    def differentiate(
        self, penalties: Penalties, d_trajectories: Array = _NO_STEPS
    ) -> tuple[Layers, Array]:
        """Return the gradients of the last episode's cost, by the layers and the action offsets.

        `d_trajectories` holds the derivatives of a further cost by `trajectories`.
        """
        vehicles, driven = self._roads.vehicles[0].copy(), self._roads.driven[0]
        vehicles[ACCEL, [0, *driven]] = 0
        for grads in self._grads:
            grads[:] = 0
        costs = penalties, np.ascontiguousarray(d_trajectories, np.float32)
        backward(self._task.road, vehicles, driven, self._actor, self.tape, *costs, self._grads)
        (*hidden, last), widths = self._grads.weights.copy(), self._widths
        sizes = zip(hidden, widths, widths[1:], strict=False)
        layers = [(own[:inputs, :units], own[-1, :units]) for own, inputs, units in sizes]
        layers.append((last[0, : widths[-1], None], last[-1, :1]))
        return layers, self._grads.action_offsets.copy()


def tape_shapes(task: Task[Any], widths: Sequence[int]) -> tuple[tuple[int, ...], ...]:
    """Return the shapes of a `Tape`, or refuse one too large. `widths` are the layers' inputs."""
    steps, agents = task.config.horizon, task.agents
    shapes = (
        (steps + 1, len(TAPE_ROWS), places_for(task.config.cars + task.scenery.lanes)),
        (steps, agents, len(task.features)),
        (steps, agents, len(widths), _padded(widths)),
        (steps, agents),
    )
    size, advice = 4 * sum(map(math.prod, shapes)), "Use a shorter episode."
    check_size("The backward pass through an episode", size, MAX_BATCH_BYTES, advice)
    return shapes


def linear_rule(task: Task[Any], gains: dict[str, tuple[float, float]]) -> tuple[Array, Array]:
    """Return a layer that computes the sum of gain * (column - target), over columns in SI."""
    weights, bias = np.zeros((len(task.features), 1), np.float32), 0.0
    for name, (gain, target) in gains.items():
        column = task.feature_names.index(name)
        low, high = task.features[column].low, task.features[column].high
        weights[column], bias = gain * (high - low) / 2, bias + gain * ((high + low) / 2 - target)
    return weights, np.array([bias], np.float32)


def _padded(widths: Sequence[int]) -> int:
    return -(-max(widths) // VECTOR) * VECTOR


def _zeros(shape: tuple[int, ...]) -> Array:
    return aligned_zeros(shape, np.float32)
