"""PPO on a whole batch of roads, with one policy for all controlled cars.

`BatchPpoLearner.learn` alternates `BatchPpo.collect` and `BatchPpo.update`. The advantages and
minibatches are SB3's, and tests compare them; the scaling of rewards is our own. A row is one
controlled car or, on an open road, a slot that holds one car after another.
"""

import math
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from statistics import fmean

import numpy as np

from traffic_gym.baselines.networks.adam import Adam
from traffic_gym.baselines.networks.network import Layer, Network
from traffic_gym.core.arrays import Array
from traffic_gym.core.limits import MAX_BATCH_BYTES, check_size
from traffic_gym.engine.batch.rows import CarRows
from traffic_gym.policies.sb3_zip import add_label
from traffic_gym.storage.files import Files
from traffic_gym.storage.run_folder import MODEL_FILE
from traffic_gym.train.common.learner import (
    FineTuning,
    array_file,
    factor_out_scaling,
    fold_in_scaling,
    input_moments,
    prefer_top_speed,
    read_arrays,
    tapered,
)
from traffic_gym.train.common.recipe import BatchPpoRecipe
from traffic_gym.train.common.training_roads import TrainingRoads
from traffic_gym.train.ppo.actor_critic import (
    CLIP_RANGE,
    ActorCritic,
    Losses,
    PpoModel,
    Samples,
    clip_gradient,
    slices,
)
from traffic_gym.train.ppo.ppo_zip import ppo_zip
from traffic_gym.train.ppo.scalar_log import ScalarLog
from traffic_gym.train.ppo.training_rows import TrainingRows

_CRITIC_WARMUP = 0.05  # The share of a run for which a pretrained actor is frozen.
_IMITATION_LOG_STD = -2.5  # The first log std after imitating an expert. From scratch it is 0.


class BatchPpoLearner:
    def __init__(
        self,
        roads: TrainingRoads,
        recipe: BatchPpoRecipe,
        seed: int,
        saved: Files,
        logs: Path,
        start: Network | None,
    ) -> None:
        self._roads, self._recipe, self._seed, self._logs = roads, recipe, seed, logs
        check_size("The rollout", self._rollout_bytes(), MAX_BATCH_BYTES, "Lower envs or n_steps.")
        task, self._steps = roads.nominal, 0
        self._is_pretrained = bool(start or recipe.imitation)
        self._envs = self._make_rows()
        self._moments = input_moments(roads, seed, recipe.standardize)
        random = np.random.default_rng([seed, 0, 3])
        self._ppo = ppo = self._make_ppo(start.activation if start else "relu", random)
        if start and not task.action_count:
            ppo.model.log_std[:], rate_factor = FineTuning.of(start, roads, seed)
            ppo.optimizer.scales[ppo.model.actor_mask()] = rate_factor
        elif recipe.imitation:
            ppo.model.log_std[:] = _IMITATION_LOG_STD
        if recipe.log_std_init is not None:
            ppo.model.log_std[:] = recipe.log_std_init
        if saved:
            state = read_arrays(saved, self._state_file)
            self._steps, ppo.optimizer.steps = state["steps"].tolist()
            ppo.restore(state)
            return
        if start:
            layers = factor_out_scaling(start.layers, *self._moments)
            for (weights, biases), trained in zip(self._actor, layers, strict=True):
                weights[:], biases[:] = trained
        if recipe.start_fast:
            self._prefer_top_speed()
        if recipe.imitation:
            self._imitate()

    def learn(self, report: Callable[[int], None]) -> None:
        recipe, envs, ppo = self._recipe, self._envs, self._ppo
        first, started = self._steps, time.monotonic()
        with closing(ScalarLog(self._logs)) as log:
            while self._steps < recipe.steps:
                if not envs.steps_left:
                    envs.restart(self._seed, self._steps)
                steps, progress = min(recipe.n_steps, envs.steps_left), self._steps / recipe.steps
                random = np.random.default_rng([self._seed, self._steps, 4])
                frozen = self._is_pretrained and not recipe.shared and progress < _CRITIC_WARMUP
                rate = tapered(recipe.learning_rate, progress)
                with np.errstate(all="ignore"):  # `update` reports divergence itself.
                    samples = ppo.collect(envs, steps, random)
                    if len(samples.rows):
                        log.add("train", **ppo.update(samples, rate, frozen, random)._asdict())
                self._steps += steps * len(envs.rows)
                if not envs.steps_left:
                    horizon = self._roads.nominal.config.horizon
                    log.add("rollout", ep_rew_mean=envs.mean_return, ep_len_mean=horizon)
                if not envs.steps_left or self._steps >= recipe.steps:
                    log.add("train", learning_rate=rate, clip_range=CLIP_RANGE)
                    log.add("train", explained_variance=ppo.explained)
                    log.add("time", fps=(self._steps - first) / (time.monotonic() - started))
                    log.write(self._steps)
                report(self._steps)

    def network(self) -> Network:
        head = "argmax" if self._roads.real.action_count else "clip"
        layers = [(weights.copy(), biases.copy()) for weights, biases in self._actor]
        activation = self._ppo.model.actor.activation
        return Network(fold_in_scaling(layers, *self._moments), activation, head)

    def model_files(self) -> Files:
        roads, trained = self._roads, self._ppo.model
        assert isinstance(trained, ActorCritic)
        model = ppo_zip(trained, *self._moments, roads, self._recipe, self._steps)
        return {MODEL_FILE: add_label(model, roads.real, roads.told, roads.means)}

    def snapshot(self) -> Files:
        steps = [self._steps, self._ppo.optimizer.steps]
        return {self._state_file: array_file(**self._ppo.state(), steps=steps)}

    @property
    def _state_file(self) -> str:
        return f"{self._recipe.algorithm}.npz"

    def _rollout_bytes(self) -> int:
        roads, recipe = self._roads, self._recipe
        return recipe.envs * roads.most_agents * recipe.n_steps * 8 * (roads.inputs + 8)

    def _make_rows(self) -> TrainingRows:
        recipe = self._recipe
        return TrainingRows(self._roads, recipe.envs, CarRows(recipe.reward, recipe.hold))

    def _make_ppo(self, activation: str, random: np.random.Generator) -> "BatchPpo":
        roads, recipe, task = self._roads, self._recipe, self._roads.nominal
        network = roads.inputs, recipe.hidden, task.action_count, recipe.shared
        critic_only = len(roads.critic_told.names)
        model = ActorCritic(*network, random, critic_only, activation, task.action_numbers)
        return BatchPpo(recipe, model, *self._moments, critic_only)

    def _prefer_top_speed(self) -> None:
        prefer_top_speed(self._actor[-1][1], self._roads.nominal)

    @property
    def _actor(self) -> list[Layer]:
        """Views of the actor's layers, with (inputs, outputs) weights as in a `Network`."""
        return [(weights.T, biases) for weights, biases in self._ppo.model.actor_layers()]

    def _imitate(self) -> None:
        import torch

        from traffic_gym.train.common.imitation import imitate, relu_forward

        # The tensors share their memory with the actor.
        layers = [[torch.from_numpy(a).requires_grad_() for a in layer] for layer in self._actor]
        mean, std = map(torch.from_numpy, self._moments)
        weights = [part for layer in layers for part in layer]

        def forward(rows: torch.Tensor) -> torch.Tensor:
            return relu_forward(layers, (rows - mean) / std)

        imitate(self._roads, forward, weights, self._recipe.imitation, self._seed)


class BatchPpo:
    def __init__(
        self, recipe: BatchPpoRecipe, model: PpoModel, mean: Array, std: Array, critic_only: int = 0
    ) -> None:
        """`mean` and `std` standardise the actor's inputs, but not the `critic_only` ones."""
        self._recipe, self._mean = recipe, np.pad(mean, (0, critic_only))
        self._std = np.pad(std, (0, critic_only), constant_values=1)
        self.model, self.optimizer = model, Adam(len(model.weights))
        self.reward_sums = np.zeros(3)  # The count, sum and sum of squares of the run's rewards.
        self.explained = math.nan  # The share of the last returns' variance that the critic knew.

    def collect(self, envs: TrainingRows, steps: int, random: np.random.Generator) -> Samples:
        """Roll the policy out for `steps` steps, and return the samples of rows that hold a car."""
        model, (count, inputs) = self.model, envs.rows.shape
        rows = np.empty((steps + 1, count, inputs), np.float32)
        values = np.empty((steps + 1, count), np.float32)
        filled, stayed = np.empty((2, steps + 1, count), bool)
        action_type = np.int64 if model.choices else np.float32
        actions = np.empty((steps, count, *model.action_axes), action_type)
        log_probs, rewards = np.empty((2, steps, count), np.float32)
        mean, scale = np.tile(self._mean, (count, 1)), np.tile(1 / self._std, (count, 1))
        for step in range(steps + 1):
            np.multiply(np.subtract(envs.rows, mean, rows[step]), scale, rows[step])
            filled[step], stayed[step] = envs.filled, envs.stayed
            chosen, log_prob, values[step] = model.act(rows[step], random)
            if step < steps:
                actions[step], log_probs[step] = chosen, log_prob
                allowed = chosen if model.choices else chosen.clip(-1, 1).astype(float)
                rewards[step] = envs.step(allowed)
        advantages, returns = self._advantages(envs, rewards, values, filled[:-1], stayed[1:])
        parts = rows[:-1], actions, log_probs, advantages, returns
        kept = slice(None) if filled.all() else np.flatnonzero(filled[:-1])
        return Samples(*(part.reshape(-1, *part.shape[2:])[kept] for part in parts))

    def update(
        self, samples: Samples, rate: float, freeze_actor: bool, random: np.random.Generator
    ) -> Losses:
        """Run the recipe's epochs of minibatch updates on one rollout."""
        recipe, model, count = self._recipe, self.model, len(samples.rows)
        minibatches, losses = slices(count, recipe.batch_size), []
        bonus = self._entropy_bonus(rate)
        for _ in range(recipe.n_epochs):
            order = random.permutation(count)
            for rows in minibatches:
                batch = Samples(*[column.take(order[rows], 0, mode="clip") for column in samples])
                losses.append(model.differentiate(batch, bonus, 0 if freeze_actor else 1))
                clip_gradient(model.gradient)
                self.optimizer.step(model.weights, model.gradient, rate)
        # As in SB3, all are means, but the loss is the last minibatch's and KL the last epoch's.
        divergence = fmean(each.approx_kl for each in losses[-len(minibatches) :])
        return Losses(*np.mean(losses, axis=0))._replace(loss=losses[-1].loss, approx_kl=divergence)

    def state(self) -> dict[str, Array]:
        weights, moments = self.model.weights, self.optimizer.moments
        return {"weights": weights, "moments": moments, "reward_sums": self.reward_sums}

    def restore(self, state: dict[str, Array]) -> None:
        self.model.weights[:], self.optimizer.moments[:] = state["weights"], state["moments"]
        self.reward_sums[:] = state["reward_sums"]

    def _entropy_bonus(self, rate: float) -> float:
        return self._recipe.ent_coef

    def _advantages(
        self, envs: TrainingRows, rewards: Array, values: Array, filled: Array, stayed: Array
    ) -> tuple[Array, Array]:
        """Return the (step, row) advantages of a rollout's actions, and the critic's targets."""
        recipe, (mean, scale) = self._recipe, self._reward_scaling(rewards[filled])
        rewards = (rewards - mean) * scale
        advantages = gae_advantages(rewards, values, stayed, recipe.gamma, recipe.gae_lambda)
        returns = advantages + values[:-1]
        self.explained = explained_variance(advantages[filled], returns[filled])
        return advantages, returns

    def _reward_scaling(self, rewards: Array) -> tuple[np.float32, np.float32]:
        """Return the rewards' centre and scale. A car that leaves has an average future, of 0."""
        earned = rewards.astype(float)
        self.reward_sums += len(earned), earned.sum(), earned @ earned
        mean, square = self.reward_sums[1:] / max(self.reward_sums[0], 1)
        # Returns grow as 1 / (1 - gamma) if rewards are correlated in time, and as its square root
        # if they are not. The power 0.75 lies between the two.
        scale = max(1 - self._recipe.gamma, 1e-3) ** 0.75 / math.sqrt(max(square - mean**2, 1e-12))
        return np.float32(mean), np.float32(scale)


def gae_advantages(
    rewards: Array, values: Array, continues: Array, gamma: float, gae_lambda: float
) -> Array:
    """Return generalised advantage estimates. Arrays are (step, row); `values` has one more step.

    `continues` is false where a car has left. A rollout never crosses the end of an episode, so the
    last values bootstrap past the horizon too.
    """
    discounts = np.float32(gamma) * continues
    advantages = rewards + discounts * values[1:] - values[:-1]
    for step in reversed(range(len(rewards) - 1)):
        advantages[step] += gae_lambda * discounts[step] * advantages[step + 1]
    return advantages


def explained_variance(advantages: Array, returns: Array) -> float:
    variance = returns.var() if len(returns) else 0
    return 1 - advantages.var() / variance if variance else np.nan
