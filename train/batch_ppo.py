"""PPO that takes the batch as arrays. All controlled cars share one policy.

The advantages, the loss and its gradient are SB3's, and the tests hold them to that. No Python
code runs for a single row, and the network's outputs lie as (action, row), which vectorises.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import refused
from traffic_gym.train.dense import Adam, Dense
from traffic_gym.train.fleet import Fleet
from traffic_gym.train.recipe import BatchPpoRecipe

CLIP_RANGE, VALUE_WEIGHT, MAX_GRADIENT = 0.2, 0.5, 0.5
_LOG_ROOT_TAU = math.log(math.tau) / 2


class Samples(NamedTuple):
    rows: Array  # (row, input), scaled.
    actions: Array
    log_probabilities: Array
    advantages: Array
    returns: Array


class Losses(NamedTuple):
    """Under the names of SB3's logs."""

    loss: float
    policy_gradient_loss: float
    value_loss: float
    entropy_loss: float
    approx_kl: float
    clip_fraction: float


class ActorCritic:
    """Scores `choices` actions or, with none, gives the mean of one Gaussian action.

    With `shared` layers the actor is also the critic: its last output is the value.
    """

    def __init__(
        self,
        inputs: int,
        hidden: Sequence[int],
        choices: int,
        shared: bool,
        random: np.random.Generator,
    ) -> None:
        self.choices, self.outputs = choices, choices or 1
        gains = [0.01] * self.outputs, [1.0]
        heads = [gains[0] + gains[1]] if shared else gains
        sizes = [Dense.size([inputs, *hidden, len(head)]) for head in heads]
        self.weights, self.gradient = np.zeros((2, sum(sizes) + 1), np.float32)
        *weights, self.log_spread = np.split(self.weights, np.cumsum(sizes))
        *gradients, self._log_spread_gradient = np.split(self.gradient, np.cumsum(sizes))
        networks = []
        for head, *vectors in zip(heads, weights, gradients, strict=True):
            networks.append(Dense([inputs, *hidden, len(head)], *vectors))
            networks[-1].initialize(np.array(head), random)
        self.actor, self.critic = networks[0], networks[-1]

    def forward(self, rows: Array) -> tuple[Array, Array]:
        """The (action, row) log-probabilities or the (1, row) means, and the values."""
        outputs = self.actor.forward(rows.T)
        values = (outputs if self.critic is self.actor else self.critic.forward(rows.T))[-1]
        outputs = outputs[: self.outputs]
        if self.choices:
            outputs -= outputs.max(axis=0)
            outputs -= np.log(np.exp(outputs).sum(axis=0))
        return outputs, values

    def sample(self, outputs: Array, random: np.random.Generator) -> Array:
        rows = outputs.shape[1]
        if not self.choices:
            return outputs[0] + np.exp(self.log_spread) * random.standard_normal(rows, np.float32)
        left, actions = random.random(rows, np.float32), np.zeros(rows, np.int64)
        for chance in np.exp(outputs[:-1]):
            left -= chance
            actions += left >= 0
        return actions

    def log_probability(self, outputs: Array, actions: Array) -> Array:
        if self.choices:
            return outputs.ravel()[_flat(actions)]
        distance = (actions - outputs[0]) * np.exp(-self.log_spread)
        return -(distance**2) / 2 - self.log_spread - _LOG_ROOT_TAU

    def differentiate(self, batch: Samples, ent_coef: float, actor_weight: float = 1) -> Losses:
        """PPO's clipped loss on a minibatch. Its gradient is left in `gradient`."""
        (outputs, values), count = self.forward(batch.rows), len(batch.rows)
        advantages = batch.advantages
        if count > 1:
            advantages = (advantages - advantages.mean()) / (advantages.std(ddof=1) + 1e-8)
        log_ratio = self.log_probability(outputs, batch.actions) - batch.log_probabilities
        ratio = np.exp(log_ratio)
        gain, clipped = ratio * advantages, ratio.clip(1 - CLIP_RANGE, 1 + CLIP_RANGE) * advantages
        errors = values - batch.returns

        # The loss's slope in each row's log-probability, which is flat where the clip holds.
        pull, bonus = -gain * (gain <= clipped) * (actor_weight / count), ent_coef * actor_weight
        if self.choices:
            chances = np.exp(outputs)
            entropy = -(chances * outputs).sum(axis=0)
            slope = chances * ((outputs + entropy) * (bonus / count) - pull)
            slope.ravel()[_flat(batch.actions)] += pull
        else:
            entropy, precision = self.log_spread + _LOG_ROOT_TAU + 0.5, np.exp(-2 * self.log_spread)
            offsets = batch.actions - outputs
            slope = pull * offsets * precision
            self._log_spread_gradient[:] = pull @ (offsets[0] ** 2 * precision - 1) - bonus
        value_slope = errors[None] * (2 * VALUE_WEIGHT / count)
        if self.critic is self.actor:
            self.actor.backward(np.vstack([slope, value_slope]))
        else:
            self.actor.backward(slope)
            self.critic.backward(value_slope)

        policy, value, spread = (
            -np.minimum(gain, clipped).mean(),
            errors @ errors / count,
            entropy.mean(),
        )
        drift = (ratio - log_ratio).mean() - 1, np.count_nonzero(gain != clipped) / count
        loss = policy + VALUE_WEIGHT * value - ent_coef * spread
        return Losses(loss, policy, value, -spread, *drift)


def _flat(actions: Array) -> Array:
    """Where each row's action lies in a flattened (action, row) array."""
    return actions * len(actions) + np.arange(len(actions))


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
    ) -> None:
        """`mean` and `spread` scale the inputs."""
        self._recipe, self._mean, self._spread = recipe, mean, spread
        self.model = ActorCritic(len(mean), recipe.hidden, choices, recipe.shared, random)
        self.optimizer = Adam(len(self.model.weights))
        self.reward_sums = np.zeros(3)  # Of 1, the reward and its square, over the whole run.

    def collect(self, fleet: Fleet, steps: int, random: np.random.Generator) -> Samples:
        """Take `steps` steps. Empty slots are left out of the samples."""
        recipe, model, (count, inputs) = self._recipe, self.model, fleet.rows.shape
        rows = np.empty((steps + 1, count, inputs), np.float32)
        values = np.empty((steps + 1, count), np.float32)
        filled, stayed = np.empty((2, steps + 1, count), bool)
        actions = np.empty((steps, count), np.int64 if model.choices else np.float32)
        log_probabilities, rewards = np.empty((2, steps, count), np.float32)
        mean, scale = np.tile(self._mean, (count, 1)), np.tile(1 / self._spread, (count, 1))
        for step in range(steps + 1):
            np.multiply(fleet.rows - mean, scale, out=rows[step])
            filled[step], stayed[step] = fleet.filled, fleet.stayed
            outputs, values[step] = model.forward(rows[step])
            if step < steps:
                actions[step] = chosen = model.sample(outputs, random)
                log_probabilities[step] = model.log_probability(outputs, chosen)
                rewards[step] = fleet.step(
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
        self, samples: Samples, learning_rate: float, critic_only: bool, random: np.random.Generator
    ) -> Losses:
        """Learn from one rollout, and return the last minibatch's losses."""
        recipe, model, count = self._recipe, self.model, len(samples.rows)
        for _ in range(recipe.n_epochs):
            minibatches = max(round(count / recipe.batch_size), 1)
            for picked in np.array_split(random.permutation(count), minibatches):
                batch = Samples(*(part.take(picked, axis=0) for part in samples))
                losses = model.differentiate(batch, recipe.ent_coef, 0 if critic_only else 1)
                length = math.sqrt(model.gradient @ model.gradient)
                if not math.isfinite(length):
                    raise refused("learning_rate", "training diverged. Lower it.")
                model.gradient *= min(MAX_GRADIENT / (length + 1e-6), 1)
                self.optimizer.step(model.weights, model.gradient, learning_rate)
        return losses
