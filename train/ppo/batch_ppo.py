"""PPO that takes the batch as arrays. All controlled cars share one policy.

The advantages, the minibatches, the loss and its gradient are SB3's, and the tests hold them to
that. The scaling of rewards is our own. The networks take rows in pieces that fit the CPU's cache,
and their outputs lie as (action, row), which vectorises.
"""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np

from traffic_gym.baselines.networks.adam import Adam
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import refused
from traffic_gym.engine.compiler.jit import VECTOR, f32, kernel, u32
from traffic_gym.engine.compiler.transpose import transpose
from traffic_gym.train.common.recipe import BatchPpoRecipe
from traffic_gym.train.ppo.dense import Dense, softmax
from traffic_gym.train.ppo.training_rows import TrainingRows

CLIP_RANGE, VALUE_WEIGHT, MAX_GRADIENT = 0.2, 0.5, 0.5
_LOG_ROOT_TAU = math.log(math.tau) / 2


class Samples(NamedTuple):
    rows: Array  # (row, input), scaled.
    actions: Array
    log_probabilities: Array
    advantages: Array
    returns: Array

    def part(self, rows: slice) -> "Samples":
        return Samples(*[column[rows] for column in self])


class Losses(NamedTuple):
    """Under the names of SB3's logs."""

    loss: float
    policy_gradient_loss: float
    value_loss: float
    entropy_loss: float
    approx_kl: float
    clip_fraction: float


class ActorCritic:
    """Scores `choices` actions or, with none, gives the means of `numbers` Gaussian ones.

    With `shared` layers the actor is also the critic: its last output is the value. Otherwise the
    critic may have `critic_only` more inputs, which come last in a row.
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
        self.inputs, self.choices, self.outputs = inputs, choices, choices or numbers
        self.action_axes = (numbers,) if numbers > 1 else ()
        gains = [0.01] * self.outputs, [1.0]
        heads = [gains[0] + gains[1]] if shared else gains
        shapes = [[inputs + critic_only * i, *hidden, len(head)] for i, head in enumerate(heads)]
        ends = np.cumsum([Dense.size(shape) for shape in shapes])
        self.weights, self.gradient, self._of_piece = np.zeros((3, ends[-1] + numbers), np.float32)
        *weights, self.log_spread = np.split(self.weights, ends)
        *gradients, self._log_spread_gradient = np.split(self._of_piece, ends)
        networks = [
            Dense(*parts, activation) for parts in zip(shapes, weights, gradients, strict=True)
        ]
        for network, head in zip(networks, heads, strict=True):
            network.initialize(np.array(head), random)
        self.actor, self.critic = networks[0], networks[-1]

    def actor_layers(self) -> list[tuple[Array, Array]]:
        """Views of the (outputs, inputs) weights and the biases that lead to the action."""
        *hidden, (weights, biases) = self.actor.layers
        return [*hidden, (weights[: self.outputs], biases[: self.outputs])]

    def critic_layers(self) -> list[tuple[Array, Array]]:
        """The same for the value, with the critic's own inputs held at 0."""
        *hidden, (weights, biases) = self.critic.layers
        (weights, biases), *later = *hidden, (weights[-1:], biases[-1:])
        return [(weights[:, : self.inputs], biases), *later]

    def of_actor(self) -> Array:
        """Which of `weights` lie in `actor_layers`."""
        kept, self.weights[:] = self.weights.copy(), 0
        for weights, biases in self.actor_layers():
            weights[:] = biases[:] = 1
        marked, self.weights[:] = self.weights == 1, kept
        return marked

    def _pieces(self, count: int) -> list[slice]:
        pieces = -(-count // min(self.actor.most_rows, self.critic.most_rows))
        return _slices(count, -(-count // (pieces * VECTOR)) * VECTOR)

    def _forward(self, rows: Array) -> tuple[Array, Array]:
        """A piece's (action, row) scores or (number, row) means, and its values."""
        columns = np.empty(rows.shape[::-1], np.float32)
        transpose(rows, columns)
        outputs = self.actor.forward(columns[: self.inputs])
        values = (outputs if self.critic is self.actor else self.critic.forward(columns))[-1]
        return outputs[: self.outputs], values

    def act(self, rows: Array, random: np.random.Generator) -> tuple[Array, Array, Array]:
        """For each row a drawn action, its log-probability, and the value."""
        shape = len(rows), *self.action_axes
        actions = np.zeros(shape, np.int64 if self.choices else np.float32)
        log_probabilities, values = np.empty((2, len(rows)), np.float32)
        draws = (random.random if self.choices else random.standard_normal)(shape, np.float32)
        for piece in self._pieces(len(rows)):
            outputs, values[piece] = self._forward(rows[piece])
            if self.choices:
                _choose(softmax(outputs), draws[piece], actions[piece])
            else:
                means = outputs.T.reshape(-1, *self.action_axes)
                actions[piece] = means + np.exp(self.log_spread) * draws[piece]
            log_probabilities[piece] = self._log_probabilities(outputs, actions[piece])
        return actions, log_probabilities, values

    def _log_probabilities(self, outputs: Array, actions: Array) -> Array:
        if not self.choices:
            log_spread = self.log_spread[:, None]
            distance = (actions.T - outputs) * np.exp(-log_spread)
            return (-(distance**2) / 2 - log_spread - _LOG_ROOT_TAU).sum(axis=0)
        picked = np.empty(len(actions), np.float32)
        _pick(outputs, actions, picked)
        return picked

    def differentiate(self, batch: Samples, ent_coef: float, actor_weight: float = 1) -> Losses:
        """PPO's clipped loss on a minibatch. Its gradient is left in `gradient`."""
        count, sums = len(batch.rows), np.zeros(len(Losses._fields) - 1)
        if count > 1:
            centred = batch.advantages - batch.advantages.sum() / count
            spread = math.sqrt(centred @ centred / (count - 1))
            batch = batch._replace(advantages=centred / (spread + 1e-8))
        self.gradient[:] = 0
        for piece in self._pieces(count):
            self._differentiate_piece(batch.part(piece), ent_coef, actor_weight, sums)
            self.gradient += self._of_piece
        self.gradient /= count
        policy, value, entropy, *drift = (sums / count).tolist()
        loss = policy + VALUE_WEIGHT * value + ent_coef * entropy
        return Losses(loss, policy, value, entropy, *drift)

    def _differentiate_piece(
        self, piece: Samples, ent_coef: float, actor_weight: float, sums: Array
    ) -> None:
        (outputs, values), count = self._forward(piece.rows), len(piece.rows)
        chances = softmax(outputs) if self.choices else None
        log_ratios = self._log_probabilities(outputs, piece.actions) - piece.log_probabilities
        # The loss's slope in each output and in the value; and in each row's log-probability.
        slope, gain_slope = np.empty((self.outputs + 1, count), np.float32), np.exp(log_ratios)
        _clip(gain_slope, log_ratios, piece.advantages, values, piece.returns, slope[-1], sums)
        gain_slope *= actor_weight
        bonus = ent_coef * actor_weight
        if chances is not None:
            entropies = np.zeros(count, np.float32)
            _through_softmax(
                outputs, chances, piece.actions, gain_slope, f32(bonus), entropies, slope
            )
            sums[2] -= entropies.sum()
        else:
            offsets, precision = piece.actions.T - outputs, np.exp(-2 * self.log_spread)[:, None]
            slope[:-1] = gain_slope * offsets * precision
            self._log_spread_gradient[:] = (offsets**2 * precision - 1) @ gain_slope - bonus * count
            sums[2] -= (self.log_spread + _LOG_ROOT_TAU + 0.5).sum() * count
        if self.critic is self.actor:
            self.actor.backward(slope)
        else:
            self.actor.backward(slope[:-1])
            self.critic.backward(slope[-1:])


def _slices(count: int, size: int) -> list[slice]:
    return [slice(first, first + size) for first in range(0, count, size)]


@kernel
def _choose(chances: Array, draws: Array, actions: Array) -> None:
    """Count the actions that each uniform draw outlasts."""
    for action in range(len(chances) - 1):
        for row in range(len(draws)):
            draws[row] -= chances[action, row]
            actions[row] += draws[row] >= 0


@kernel
def _pick(outputs: Array, actions: Array, picked: Array) -> None:
    for row in range(len(actions)):
        picked[row] = outputs[u32(actions[row]), row]


@kernel
def _clip(
    gain_slope: Array,
    log_ratios: Array,
    advantages: Array,
    values: Array,
    returns: Array,
    value_slope: Array,
    sums: Array,
) -> None:
    """Turn `gain_slope` from each row's ratio into its slope, which is 0 where it is clipped."""
    policy = value = drift = outside = f32(0)
    for row in range(len(gain_slope)):
        ratio, error = gain_slope[row], values[row] - returns[row]
        bounded = min(max(ratio, f32(1 - CLIP_RANGE)), f32(1 + CLIP_RANGE))
        gain, clipped = ratio * advantages[row], bounded * advantages[row]
        gain_slope[row], value_slope[row] = (
            -gain * f32(gain <= clipped),
            f32(2 * VALUE_WEIGHT) * error,
        )
        policy -= min(gain, clipped)
        value += error * error
        drift += ratio - f32(1) - log_ratios[row]
        outside += f32(ratio != bounded)
    sums[0] += policy
    sums[1] += value
    sums[3] += drift
    sums[4] += outside


@kernel
def _through_softmax(
    logs: Array,
    chances: Array,
    actions: Array,
    gain_slope: Array,
    bonus: float,
    entropies: Array,
    slope: Array,
) -> None:
    """The slope in the scores, of the clipped gain and of the entropy bonus."""
    for action in range(len(chances)):
        for row in range(len(gain_slope)):
            entropies[row] -= chances[action, row] * logs[action, row]
    for action in range(len(chances)):
        for row in range(len(gain_slope)):
            of_all = (logs[action, row] + entropies[row]) * bonus - gain_slope[row]
            slope[action, row] = chances[action, row] * of_all
    for row in range(len(gain_slope)):
        slope[u32(actions[row]), row] += gain_slope[row]


def advantages_of(
    rewards: Array, values: Array, goes_on: Array, gamma: float, gae_lambda: float
) -> Array:
    """Generalised advantages. All are (step, row), but `values` has one more step.

    `goes_on` is false where a car has left. A rollout never crosses the end of an episode, so
    the last values bootstrap past the horizon too.
    """
    discounts = np.float32(gamma) * goes_on
    advantages = rewards + discounts * values[1:] - values[:-1]
    for step in reversed(range(len(rewards) - 1)):
        advantages[step] += gae_lambda * discounts[step] * advantages[step + 1]
    return advantages


class BatchPpo:
    def __init__(
        self,
        recipe: BatchPpoRecipe,
        choices: int,
        mean: Array,
        spread: Array,
        random: np.random.Generator,
        critic_only: int = 0,
        activation: str = "relu",
        numbers: int = 1,
    ) -> None:
        """`mean` and `spread` scale the actor's inputs. The critic's own stay as they are."""
        self._recipe, self._mean = recipe, np.pad(mean, (0, critic_only))
        self._spread = np.pad(spread, (0, critic_only), constant_values=1)
        network = len(mean), recipe.hidden, choices, recipe.shared
        self.model = ActorCritic(*network, random, critic_only, activation, numbers)
        self.optimizer = Adam(len(self.model.weights))
        self.reward_sums = np.zeros(3)  # Of 1, the reward and its square, over the whole run.

    def collect(self, roads: TrainingRows, steps: int, random: np.random.Generator) -> Samples:
        """Take `steps` steps. Empty slots are left out of the samples."""
        recipe, model, (count, inputs) = self._recipe, self.model, roads.rows.shape
        rows = np.empty((steps + 1, count, inputs), np.float32)
        values = np.empty((steps + 1, count), np.float32)
        filled, stayed = np.empty((2, steps + 1, count), bool)
        actions = np.empty(
            (steps, count, *model.action_axes), np.int64 if model.choices else np.float32
        )
        log_probabilities, rewards = np.empty((2, steps, count), np.float32)
        mean, scale = np.tile(self._mean, (count, 1)), np.tile(1 / self._spread, (count, 1))
        for step in range(steps + 1):
            np.multiply(np.subtract(roads.rows, mean, rows[step]), scale, rows[step])
            filled[step], stayed[step] = roads.filled, roads.stayed
            chosen, log_probability, values[step] = model.act(rows[step], random)
            if step < steps:
                actions[step], log_probabilities[step] = chosen, log_probability
                rewards[step] = roads.step(
                    chosen if model.choices else chosen.clip(-1, 1).astype(float)
                )
        rewards = self._standardized(rewards, filled[:-1])
        advantages = advantages_of(rewards, values, stayed[1:], recipe.gamma, recipe.gae_lambda)
        parts = rows[:-1], actions, log_probabilities, advantages, advantages + values[:-1]
        kept = slice(None) if filled.all() else np.flatnonzero(filled[:-1])
        return Samples(*(part.reshape(-1, *part.shape[2:])[kept] for part in parts))

    def _standardized(self, rewards: Array, filled: Array) -> Array:
        """Centred, so that a car that leaves meets an average future, and scaled for the critic."""
        paid = rewards[filled].astype(float)
        self.reward_sums += len(paid), paid.sum(), paid @ paid
        mean, square = self.reward_sums[1:] / max(self.reward_sums[0], 1)
        # Returns grow as 1 / (1 - gamma) where rewards persist, and as its root where they do not.
        scale = max(1 - self._recipe.gamma, 1e-3) ** 0.75 / math.sqrt(max(square - mean**2, 1e-12))
        return (rewards - np.float32(mean)) * np.float32(scale)

    def update(
        self, samples: Samples, learning_rate: float, actor_waits: bool, random: np.random.Generator
    ) -> Losses:
        """Learn from one rollout."""
        recipe, model, count = self._recipe, self.model, len(samples.rows)
        minibatches, losses = _slices(count, recipe.batch_size), []
        for _ in range(recipe.n_epochs):
            order = random.permutation(count)
            for rows in minibatches:
                batch = Samples(*[column.take(order[rows], 0, mode="clip") for column in samples])
                losses.append(model.differentiate(batch, recipe.ent_coef, 0 if actor_waits else 1))
                length = math.sqrt(model.gradient @ model.gradient)
                if not math.isfinite(length):
                    raise refused("learning_rate", "training diverged. Lower it.")
                model.gradient *= min(MAX_GRADIENT / (length + 1e-6), 1)
                self.optimizer.step(model.weights, model.gradient, learning_rate)
        # SB3 logs means, but the last minibatch's loss and the last epoch's divergence.
        divergence = fmean(each.approx_kl for each in losses[-len(minibatches) :])
        return Losses(*np.mean(losses, axis=0))._replace(loss=losses[-1].loss, approx_kl=divergence)
