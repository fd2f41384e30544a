"""The actor and critic of `batch-ppo`, with PPO's loss and its hand-written gradient.

The loss and its gradient are SB3's, and tests compare them. A row is one car's sample. Rows are
processed in chunks that fit the CPU's cache. Outputs have the axes (action, row), for SIMD's sake.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import refused
from traffic_gym.engine.compiler.jit import VECTOR, f32, kernel, u32
from traffic_gym.train.ppo.dense import Dense, as_columns, softmax

CLIP_RANGE = 0.2
VF_COEF = 0.5
MAX_GRAD_NORM = 0.5
_POLICY, _VALUE, _ENTROPY, _KL, _CLIPPED = range(5)  # Indices of `sums`, in the order of `Losses`.
_LOG_SQRT_2PI = math.log(math.tau) / 2


class Samples(NamedTuple):
    rows: Array  # (row, input), standardised.
    actions: Array
    log_probs: Array
    advantages: Array
    returns: Array

    def part(self, rows: slice) -> "Samples":
        return Samples(*[column[rows] for column in self])


class Losses(NamedTuple):
    """PPO's losses and diagnostics, named as in SB3's logs."""

    loss: float
    policy_gradient_loss: float
    value_loss: float
    entropy_loss: float
    approx_kl: float
    clip_fraction: float


class PpoModel(ABC):
    """Networks in one weight vector, with PPO's loss. The first network is the policy.

    The policy is categorical over `choices` actions or, if that is 0, a Gaussian of `numbers`
    dimensions. `ends` gives each network's number of inputs, and the first gain of each output.
    """

    def __init__(
        self,
        inputs: int,
        choices: int,
        numbers: int,
        ends: Sequence[tuple[int, list[float]]],
        hidden: Sequence[int],
        activation: str,
        random: np.random.Generator,
    ) -> None:
        self.inputs, self.choices, self.outputs = inputs, choices, choices or numbers
        self.action_axes = (numbers,) if numbers > 1 else ()
        shapes = [[first, *hidden, len(gains)] for first, gains in ends]
        splits = np.cumsum([Dense.size(shape) for shape in shapes])
        vectors = np.zeros((3, splits[-1] + numbers), np.float32)
        self.weights, self.gradient, self._chunk_gradient = vectors
        *weights, self.log_std = np.split(self.weights, splits)
        *gradients, self._log_std_gradient = np.split(self._chunk_gradient, splits)
        parts = zip(shapes, weights, gradients, strict=True)
        self._networks = [Dense(*part, activation) for part in parts]
        for network, (_, gains) in zip(self._networks, ends, strict=True):
            network.initialize(np.array(gains), random)
        self.actor = self._networks[0]

    def actor_layers(self) -> list[tuple[Array, Array]]:
        """Return views of the policy's layers, as (outputs, inputs) weights and biases."""
        return self.actor.layers

    def actor_mask(self) -> Array:
        """Return a mask of the entries of `weights` that belong to `actor_layers`."""
        kept, self.weights[:] = self.weights.copy(), 0
        for weights, biases in self.actor_layers():
            weights[:] = biases[:] = 1
        marked, self.weights[:] = self.weights == 1, kept
        return marked

    def act(self, rows: Array, random: np.random.Generator) -> tuple[Array, Array, Array]:
        """Sample an action for each row. Return the actions, log-probabilities and values."""
        shape = len(rows), *self.action_axes
        actions = np.zeros(shape, np.int64 if self.choices else np.float32)
        log_probs, values = np.empty((2, len(rows)), np.float32)
        draws = (random.random if self.choices else random.standard_normal)(shape, np.float32)
        for chunk in self._chunks(len(rows)):
            outputs, values[chunk] = self._forward(rows[chunk])
            if self.choices:
                _sample_actions(softmax(outputs), draws[chunk], actions[chunk])
            else:
                means = outputs.T.reshape(-1, *self.action_axes)
                actions[chunk] = means + np.exp(self.log_std) * draws[chunk]
            log_probs[chunk] = self._log_probs(outputs, actions[chunk])
        return actions, log_probs, values

    def differentiate(self, batch: Samples, ent_coef: float, actor_weight: float = 1) -> Losses:
        """Return PPO's losses on a minibatch, and write the total's gradient to `gradient`."""
        count, sums = len(batch.rows), np.zeros(len(Losses._fields) - 1)
        if count > 1:
            centred = batch.advantages - batch.advantages.sum() / count
            std = math.sqrt(centred @ centred / (count - 1))
            batch = batch._replace(advantages=centred / (std + 1e-8))
        self.gradient[:] = 0
        for chunk in self._chunks(count):
            self._differentiate_chunk(batch.part(chunk), ent_coef, actor_weight, sums)
            self.gradient += self._chunk_gradient
        self.gradient /= count
        policy, value, entropy, *diagnostics = (sums / count).tolist()
        loss = policy + VF_COEF * value + ent_coef * entropy
        return Losses(loss, policy, value, entropy, *diagnostics)

    def _differentiate_chunk(
        self, chunk: Samples, ent_coef: float, actor_weight: float, sums: Array
    ) -> None:
        (outputs, values), count = self._forward(chunk.rows), len(chunk.rows)
        probs = softmax(outputs) if self.choices else None
        log_ratios = self._log_probs(outputs, chunk.actions) - chunk.log_probs
        # `grad` is (output, row), with the value last. `logp_grad` first holds the probability
        # ratios, which `_clipped_loss` replaces with the gradient for the log-probabilities.
        grad, logp_grad = np.empty((self.outputs + 1, count), np.float32), np.exp(log_ratios)
        _clipped_loss(
            logp_grad, log_ratios, chunk.advantages, values, chunk.returns, grad[-1], sums
        )
        logp_grad *= actor_weight
        bonus = ent_coef * actor_weight
        if probs is not None:
            entropies = np.zeros(count, np.float32)
            _softmax_backward(outputs, probs, chunk.actions, logp_grad, f32(bonus), entropies, grad)
            sums[_ENTROPY] -= entropies.sum()
        else:
            offsets, precision = chunk.actions.T - outputs, np.exp(-2 * self.log_std)[:, None]
            grad[:-1] = logp_grad * offsets * precision
            self._log_std_gradient[:] = (offsets**2 * precision - 1) @ logp_grad - bonus * count
            sums[_ENTROPY] -= (self.log_std + _LOG_SQRT_2PI + 0.5).sum() * count
        self._backward(grad)

    def _chunks(self, count: int) -> list[slice]:
        chunks = -(-count // min(network.max_rows for network in self._networks))
        return slices(count, -(-count // (chunks * VECTOR)) * VECTOR)

    @abstractmethod
    def _forward(self, rows: Array) -> tuple[Array, Array]:
        """Return a chunk's (action, row) logits or Gaussian means, and its values."""

    @abstractmethod
    def _backward(self, grad: Array) -> None:
        """Write the chunk's gradient, given that of `_forward`'s outputs with the value last."""

    def _log_probs(self, outputs: Array, actions: Array) -> Array:
        if not self.choices:
            log_std = self.log_std[:, None]
            distance = (actions.T - outputs) * np.exp(-log_std)
            return (-(distance**2) / 2 - log_std - _LOG_SQRT_2PI).sum(axis=0)
        picked = np.empty(len(actions), np.float32)
        _gather(outputs, actions, picked)
        return picked


class ActorCritic(PpoModel):
    """A policy and a critic. With `shared` layers, the actor's last output is the value.

    Otherwise the critic may have `critic_only` more inputs, which come last in a row.
    """

    def __init__(
        self,
        inputs: int,
        hidden: Sequence[int],
        choices: int,
        shared: bool,
        random: np.random.Generator,
        critic_only: int = 0,
        activation: str = "relu",
        numbers: int = 1,
    ) -> None:
        gains = [0.01] * (choices or numbers)
        apart = [(inputs, gains), (inputs + critic_only, [1.0])]
        ends = [(inputs, [*gains, 1.0])] if shared else apart
        super().__init__(inputs, choices, numbers, ends, hidden, activation, random)
        self.critic = self._networks[-1]

    def actor_layers(self) -> list[tuple[Array, Array]]:
        *hidden, (weights, biases) = self.actor.layers
        return [*hidden, (weights[: self.outputs], biases[: self.outputs])]

    def critic_layers(self) -> list[tuple[Array, Array]]:
        """Return views of the value's layers, leaving out the critic's extra inputs."""
        *hidden, (weights, biases) = self.critic.layers
        (weights, biases), *later = *hidden, (weights[-1:], biases[-1:])
        return [(weights[:, : self.inputs], biases), *later]

    def _forward(self, rows: Array) -> tuple[Array, Array]:
        columns = as_columns(rows)
        outputs = self.actor.forward(columns[: self.inputs])
        values = (outputs if self.critic is self.actor else self.critic.forward(columns))[-1]
        return outputs[: self.outputs], values

    def _backward(self, grad: Array) -> None:
        if self.critic is self.actor:
            self.actor.backward(grad)
        else:
            self.actor.backward(grad[:-1])
            self.critic.backward(grad[-1:])


def clip_gradient(gradient: Array) -> None:
    norm = math.sqrt(gradient @ gradient)
    if not math.isfinite(norm):
        raise refused("learning_rate", "training diverged. Lower it.")
    gradient *= min(MAX_GRAD_NORM / (norm + 1e-6), 1)


def slices(count: int, size: int) -> list[slice]:
    return [slice(first, first + size) for first in range(0, count, size)]


@kernel
def _sample_actions(probs: Array, draws: Array, actions: Array) -> None:
    """Sample by the inverse CDF: count the cumulative probabilities that each draw reaches."""
    for action in range(len(probs) - 1):
        for row in range(len(draws)):
            draws[row] -= probs[action, row]
            actions[row] += draws[row] >= 0


@kernel
def _gather(outputs: Array, actions: Array, picked: Array) -> None:
    for row in range(len(actions)):
        picked[row] = outputs[u32(actions[row]), row]


@kernel
def _clipped_loss(
    logp_grad: Array,
    log_ratios: Array,
    advantages: Array,
    values: Array,
    returns: Array,
    value_grad: Array,
    sums: Array,
) -> None:
    """Add the losses to `sums`, and write their gradients. `logp_grad` enters as the ratios."""
    policy = value = kl = clipped_count = f32(0)
    for row in range(len(logp_grad)):
        ratio, error = logp_grad[row], values[row] - returns[row]
        bounded = min(max(ratio, f32(1 - CLIP_RANGE)), f32(1 + CLIP_RANGE))
        gain, clipped = ratio * advantages[row], bounded * advantages[row]
        logp_grad[row] = -gain * f32(gain <= clipped)
        value_grad[row] = f32(2 * VF_COEF) * error
        policy -= min(gain, clipped)
        value += error * error
        kl += ratio - f32(1) - log_ratios[row]
        clipped_count += f32(ratio != bounded)
    sums[_POLICY] += policy
    sums[_VALUE] += value
    sums[_KL] += kl
    sums[_CLIPPED] += clipped_count


@kernel
def _softmax_backward(
    log_probs: Array,
    probs: Array,
    actions: Array,
    logp_grad: Array,
    bonus: float,
    entropies: Array,
    grad: Array,
) -> None:
    """Write the logits' gradient to `grad`, for the clipped loss and the entropy bonus."""
    for action in range(len(probs)):
        for row in range(len(logp_grad)):
            entropies[row] -= probs[action, row] * log_probs[action, row]
    for action in range(len(probs)):
        for row in range(len(logp_grad)):
            common = (log_probs[action, row] + entropies[row]) * bonus - logp_grad[row]
            grad[action, row] = probs[action, row] * common
    for row in range(len(logp_grad)):
        grad[u32(actions[row]), row] += logp_grad[row]
