"""Running `batch_ppo` in the training loop: its start, its logs and its files."""

import io
import time
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.logger import configure
from stable_baselines3.common.utils import explained_variance

from traffic_gym.baselines.network import Layer, Network
from traffic_gym.core.limits import MAX_BATCH_BYTES, check_size
from traffic_gym.engine.rows import CarRows
from traffic_gym.engine.task import Task
from traffic_gym.envs import spaces
from traffic_gym.policies.sb3_zip import model_bytes
from traffic_gym.storage.files import Files
from traffic_gym.storage.run_folder import MODEL_FILE
from traffic_gym.train.batch_ppo import CLIP_RANGE, ActorCritic, BatchPpo
from traffic_gym.train.dense import Dense
from traffic_gym.train.fleet import Fleet
from traffic_gym.train.imitation import imitate, relu_outputs
from traffic_gym.train.learner import input_moments, on_raw_inputs, on_scaled_inputs, tapered
from traffic_gym.train.practice import Practice
from traffic_gym.train.recipe import BatchPpoRecipe
from traffic_gym.train.sb3_networks import (
    CAREFUL_LOG_SPREAD,
    dense,
    load_layers,
    policy_settings,
    prefer_top_speed,
)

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
        self._fleet = Fleet(practice, recipe.envs, CarRows(recipe.reward, recipe.hold))
        self._moments = input_moments(practice, seed, recipe.standardize)
        random = np.random.default_rng([seed, 0, 3])
        self._ppo = ppo = BatchPpo(recipe, task.action_count, *self._moments, random)
        self._starts_good = bool(start or recipe.imitation)
        if saved:
            with np.load(io.BytesIO(saved[_STATE_FILE]), allow_pickle=False) as state:
                ppo.model.weights[:], ppo.optimizer.moments[:] = state["weights"], state["moments"]
                self._steps, ppo.optimizer.steps = state["steps"].tolist()
                ppo.reward_sums[:] = state["reward_sums"]
            return
        if self._starts_good:
            ppo.model.log_spread[:] = CAREFUL_LOG_SPREAD
        if start:
            layers = on_scaled_inputs(start.layers, *self._moments)
            for ours, theirs in zip(self._actor, layers, strict=True):
                ours[0][:], ours[1][:] = theirs
        if recipe.start_fast:
            prefer_top_speed(self._actor[-1][1], task)
        if recipe.imitation:
            self._imitate(practice.informed(task))

    @property
    def _actor(self) -> list[Layer]:
        return _layers(self._ppo.model.actor, slice(self._ppo.model.outputs))

    def _imitate(self, task: Task[Any]) -> None:
        # The tensors share their memory with the actor.
        layers = [[torch.from_numpy(a).requires_grad_() for a in layer] for layer in self._actor]
        mean, spread = map(torch.from_numpy, self._moments)
        weights = [part for layer in layers for part in layer]
        imitate(
            task,
            lambda rows: relu_outputs(layers, (rows - mean) / spread),
            weights,
            self._recipe.imitation,
            self._seed,
        )

    def learn(self, report: Callable[[int], None]) -> None:
        recipe, fleet, ppo = self._recipe, self._fleet, self._ppo
        logger, first, started = (
            configure(str(self._logs), ["tensorboard"]),
            self._steps,
            time.monotonic(),
        )
        try:
            while self._steps < recipe.steps:
                if not fleet.steps_left:
                    fleet.restart(self._seed, self._steps)
                steps, progress = min(recipe.n_steps, fleet.steps_left), self._steps / recipe.steps
                random = np.random.default_rng([self._seed, self._steps, 4])
                waits = self._starts_good and not recipe.shared and progress < _CRITIC_FIRST
                rate = tapered(recipe.learning_rate, progress)
                with np.errstate(all="ignore"):  # `update` says so if the numbers run away.
                    samples = ppo.collect(fleet, steps, random)
                    losses = (
                        ppo.update(samples, rate, waits, random)._asdict()
                        if len(samples.rows)
                        else {}
                    )
                self._steps += steps * len(fleet.rows)
                for name, value in losses.items():
                    logger.record_mean(f"train/{name}", value)
                if not fleet.steps_left:
                    logger.record("rollout/ep_rew_mean", fleet.mean_return)
                    logger.record("rollout/ep_len_mean", self._practice.usual.config.horizon)
                if not fleet.steps_left or self._steps >= recipe.steps:
                    logger.record("train/learning_rate", rate)
                    logger.record("train/clip_range", CLIP_RANGE)
                    if len(samples.rows):
                        values = samples.returns - samples.advantages
                        explained = explained_variance(values, samples.returns)
                        logger.record("train/explained_variance", explained)
                    logger.record("time/fps", (self._steps - first) / (time.monotonic() - started))
                    logger.dump(self._steps)
                report(self._steps)
        finally:
            logger.close()

    def network(self) -> Network:
        head = "argmax" if self._practice.real.action_count else "clip"
        layers = [(weights.copy(), biases.copy()) for weights, biases in self._actor]
        return Network(on_raw_inputs(layers, *self._moments), "relu", head)

    def model_files(self) -> Files:
        copy_to_sb3(self._ppo.model, self._twin.policy)
        self._twin.num_timesteps = self._steps
        return {MODEL_FILE: model_bytes(self._twin, self._practice.real, self._practice.told)}

    @cached_property
    def _twin(self) -> Any:
        """An SB3 model of the same shape, to carry the weights.

        Whoever trains it on has few envs, where this recipe's short rollouts would wreck it.
        """
        shared = {"gamma", "gae_lambda", "ent_coef", "n_epochs"}
        model = PPO(
            "MlpPolicy",
            None,  # type: ignore[arg-type]
            learning_rate=tapered(self._recipe.learning_rate, 1),
            n_steps=2048,
            batch_size=256,
            policy_kwargs=policy_settings(self._recipe.hidden, *self._moments),
            device="cpu",
            _init_setup_model=False,
            **self._recipe.model_dump(include=shared),
        )
        task = self._practice.informed(self._practice.usual)
        model.observation_space = spaces.observation_space(task, 1)
        model.action_space, model.n_envs = spaces.action_space(task, 1), 1
        with torch.random.fork_rng():
            model._setup_model()
        return model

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


def _layers(network: Dense, outputs: slice) -> list[Layer]:
    """Views of a network's layers as (inputs, outputs), with only some of its last outputs."""
    *hidden, (weights, biases) = network.layers
    return [(w.T, b) for w, b in (*hidden, (weights[outputs], biases[outputs]))]


def copy_to_sb3(model: ActorCritic, policy: Any) -> None:
    extractor = policy.mlp_extractor
    actor, critic = (
        _layers(model.actor, slice(model.outputs)),
        _layers(model.critic, slice(-1, None)),
    )
    load_layers(dense([*extractor.policy_net, policy.action_net]), actor)
    load_layers(dense([*extractor.value_net, policy.value_net]), critic)
    if not model.choices:
        policy.log_std.data.fill_(float(model.log_spread[0]))
