"""Running `batch_ppo` in the training loop: its start, its logs and its files."""

import io
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np

from traffic_gym.baselines.networks.network import Layer, Network
from traffic_gym.core.limits import MAX_BATCH_BYTES, check_size
from traffic_gym.engine.batch.rows import CarRows
from traffic_gym.policies.sb3_zip import labelled
from traffic_gym.storage.files import Files
from traffic_gym.storage.run_folder import MODEL_FILE
from traffic_gym.train.common.learner import (
    CAREFUL_LOG_SPREAD,
    Caution,
    input_moments,
    on_raw_inputs,
    on_scaled_inputs,
    prefer_top_speed,
    tapered,
)
from traffic_gym.train.common.recipe import BatchPpoRecipe
from traffic_gym.train.common.training_roads import Practice
from traffic_gym.train.ppo.batch_ppo import CLIP_RANGE, BatchPpo, Samples
from traffic_gym.train.ppo.ppo_zip import ppo_zip
from traffic_gym.train.ppo.scalar_log import ScalarLog
from traffic_gym.train.ppo.training_rows import TrainingRows

_STATE_FILE = "batch-ppo.npz"
_CRITIC_FIRST = 0.05  # The share of a run in which a policy that is good already is left alone.


class BatchLearner:
    def __init__(
        self,
        practice: Practice,
        recipe: BatchPpoRecipe,
        seed: int,
        saved: Files,
        logs: Path,
        start: Network | None = None,
    ) -> None:
        self._practice, self._recipe, self._seed, self._logs = practice, recipe, seed, logs
        needed = recipe.envs * practice.most_agents * recipe.n_steps * 8 * (practice.inputs + 8)
        check_size("The rollout", needed, MAX_BATCH_BYTES, "Lower envs or n_steps.")
        task, self._steps = practice.usual, 0
        self._roads = TrainingRows(practice, recipe.envs, CarRows(recipe.reward, recipe.hold))
        self._moments = input_moments(practice, seed, recipe.standardize)
        random = np.random.default_rng([seed, 0, 3])
        critic_only = len(practice.critic_told.names)
        activation = start.activation if start else "relu"
        self._ppo = ppo = BatchPpo(
            recipe,
            task.action_count,
            *self._moments,
            random,
            critic_only,
            activation,
            task.action_numbers,
        )
        if start and not task.action_count:
            ppo.model.log_spread[:], pace = Caution.of(start, practice, seed)
            ppo.optimizer.paces[ppo.model.of_actor()] = pace
        elif recipe.imitation:
            ppo.model.log_spread[:] = CAREFUL_LOG_SPREAD
        if recipe.log_std_init is not None:
            ppo.model.log_spread[:] = recipe.log_std_init
        self._starts_good = bool(start or recipe.imitation)
        if saved:
            with np.load(io.BytesIO(saved[_STATE_FILE]), allow_pickle=False) as state:
                ppo.model.weights[:], ppo.optimizer.moments[:] = state["weights"], state["moments"]
                self._steps, ppo.optimizer.steps = state["steps"].tolist()
                ppo.reward_sums[:] = state["reward_sums"]
            return
        if start:
            layers = on_scaled_inputs(start.layers, *self._moments)
            for ours, theirs in zip(self._actor, layers, strict=True):
                ours[0][:], ours[1][:] = theirs
        if recipe.start_fast:
            prefer_top_speed(self._actor[-1][1], task)
        if recipe.imitation:
            self._imitate()

    @property
    def _actor(self) -> list[Layer]:
        """Views of its layers as (inputs, outputs)."""
        return [(weights.T, biases) for weights, biases in self._ppo.model.actor_layers()]

    def _imitate(self) -> None:
        import torch

        from traffic_gym.train.common.imitation import imitate, relu_outputs

        # The tensors share their memory with the actor.
        layers = [[torch.from_numpy(a).requires_grad_() for a in layer] for layer in self._actor]
        mean, spread = map(torch.from_numpy, self._moments)
        weights = [part for layer in layers for part in layer]
        imitate(
            self._practice,
            lambda rows: relu_outputs(layers, (rows - mean) / spread),
            weights,
            self._recipe.imitation,
            self._seed,
        )

    def learn(self, report: Callable[[int], None]) -> None:
        recipe, roads, ppo = self._recipe, self._roads, self._ppo
        first, started = self._steps, time.monotonic()
        with closing(ScalarLog(self._logs)) as log:
            while self._steps < recipe.steps:
                if not roads.steps_left:
                    roads.restart(self._seed, self._steps)
                steps, progress = min(recipe.n_steps, roads.steps_left), self._steps / recipe.steps
                random = np.random.default_rng([self._seed, self._steps, 4])
                waits = self._starts_good and not recipe.shared and progress < _CRITIC_FIRST
                rate = tapered(recipe.learning_rate, progress)
                with np.errstate(all="ignore"):  # `update` says so if the numbers run away.
                    samples = ppo.collect(roads, steps, random)
                    if len(samples.rows):
                        log.add("train", **ppo.update(samples, rate, waits, random)._asdict())
                self._steps += steps * len(roads.rows)
                if not roads.steps_left:
                    horizon = self._practice.usual.config.horizon
                    log.add("rollout", ep_rew_mean=roads.mean_return, ep_len_mean=horizon)
                if not roads.steps_left or self._steps >= recipe.steps:
                    log.add("train", learning_rate=rate, clip_range=CLIP_RANGE)
                    log.add("train", explained_variance=_explained_variance(samples))
                    log.add("time", fps=(self._steps - first) / (time.monotonic() - started))
                    log.write(self._steps)
                report(self._steps)

    def network(self) -> Network:
        head = "argmax" if self._practice.real.action_count else "clip"
        layers = [(weights.copy(), biases.copy()) for weights, biases in self._actor]
        return Network(
            on_raw_inputs(layers, *self._moments), self._ppo.model.actor.activation, head
        )

    def model_files(self) -> Files:
        practice = self._practice
        model = ppo_zip(self._ppo.model, *self._moments, practice, self._recipe, self._steps)
        return {MODEL_FILE: labelled(model, practice.real, practice.told, practice.means)}

    def snapshot(self) -> Files:
        ppo, file = self._ppo, io.BytesIO()
        np.savez(
            file,
            weights=ppo.model.weights,
            moments=ppo.optimizer.moments,
            steps=[self._steps, ppo.optimizer.steps],
            reward_sums=ppo.reward_sums,
        )
        return {_STATE_FILE: file.getvalue()}


def _explained_variance(samples: Samples) -> float:
    variance = samples.returns.var() if len(samples.rows) else 0
    return 1 - samples.advantages.var() / variance if variance else np.nan
