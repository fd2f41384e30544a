"""Training with Stable-Baselines3's PPO, A2C, DQN and SAC."""

import io
import pickle
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3 import A2C, DQN, PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import VecEnvWrapper, VecNormalize

from traffic_gym.baselines.networks.network import Network
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import refused
from traffic_gym.core.limits import MAX_BATCH_BYTES, check_size
from traffic_gym.core.table_fields import TableResetsEntries
from traffic_gym.engine.task.config import all_fields
from traffic_gym.engine.task.running_means import RunningMeans
from traffic_gym.engine.task.task import Task
from traffic_gym.policies.sb3_zip import labelled
from traffic_gym.storage.files import Files
from traffic_gym.storage.run_folder import MODEL_FILE
from traffic_gym.train.common.imitation import imitate
from traffic_gym.train.common.learner import (
    Caution,
    episode_seed,
    input_moments,
    on_scaled_inputs,
    prefer_top_speed,
    tapered,
)
from traffic_gym.train.common.recipe import OffPolicyRecipe, OnPolicyRecipe, Sb3Recipe
from traffic_gym.train.common.training_roads import Practice
from traffic_gym.train.sb3_env import TrafficVecEnv
from traffic_gym.train.sb3_networks import (
    acting_layers,
    export,
    load_layers,
    policy_settings,
    slow_down,
)

ALGORITHMS: dict[str, Any] = {"ppo": PPO, "a2c": A2C, "dqn": DQN, "sac": SAC}
_MEMORY_FILE = "memory.pickle"


class Sb3Learner:
    def __init__(
        self,
        practice: Practice,
        recipe: Sb3Recipe,
        seed: int,
        saved: Files,
        logs: Path,
        start: Network | None = None,
    ) -> None:
        torch.set_num_threads(1)  # Faster for networks this small, and repeatable.
        self._practice, self._recipe, self._logs = practice, recipe, logs
        task = practice.informed(practice.usual)
        if isinstance(recipe, OnPolicyRecipe):
            kept = recipe.envs * task.agents * recipe.n_steps
        else:
            kept = getattr(recipe, "buffer_size", 0)
        needed = kept * 8 * (practice.inputs + 4)
        check_size("The rollout buffer", needed, MAX_BATCH_BYTES, "Lower envs or n_steps.")
        rows = _DrawingVecEnv(task, recipe.envs, recipe.reward, recipe.hold, 1, None)
        inputs = _WithMeans(rows, practice) if practice.means.width else rows
        self._env = _CentredRewards(inputs, norm_obs=False, gamma=recipe.gamma)
        self._model: Any
        if saved:
            algorithm = ALGORITHMS[recipe.algorithm]
            self._model = algorithm.load(io.BytesIO(saved[MODEL_FILE]), self._env, device="cpu")
            self._env.ret_rms, replay = pickle.loads(saved[_MEMORY_FILE])
            if replay is not None:
                self._model.replay_buffer = replay
        else:
            self._model = self._new_model(task, seed, start)
        if start and hasattr(self._model.policy, "log_std"):
            caution = Caution.of(start, practice, seed)
            slow_down(self._model, caution.pace)
            if not saved:
                self._model.policy.log_std.data.fill_(caution.log_spread)
        if not saved and (log_std := getattr(recipe, "log_std_init", None)) is not None:
            self._model.policy.log_std.data.fill_(log_std)
        # After SB3's own seeding, which would reuse the small seeds that people evaluate on.
        self._env.seed(episode_seed(seed, 1 + self._model.num_timesteps))
        if practice.is_random:
            rows.draw = partial(
                practice.draw, np.random.default_rng([seed, self._model.num_timesteps, 2])
            )

    def _new_model(self, task: Task[Any], seed: int, start: Network | None) -> Any:
        recipe = self._recipe
        mean, spread = input_moments(self._practice, seed, recipe.standardize)
        settings = recipe.model_dump(exclude={*Sb3Recipe.model_fields, "imitation", "log_std_init"})
        if isinstance(recipe, OffPolicyRecipe):
            settings["train_freq"] = 1
        activation = start.activation if start else "relu"
        model = ALGORITHMS[recipe.algorithm](
            "MlpPolicy",
            self._env,
            learning_rate=partial(_learning_rate, recipe.learning_rate),
            gamma=recipe.gamma,
            policy_kwargs=policy_settings(recipe.hidden, mean, spread, activation),
            seed=seed,
            device="cpu",
            **settings,
        )
        if recipe.start_fast:
            prefer_top_speed(acting_layers(model)[-1].bias.data, task)
        if start:
            load_layers(acting_layers(model), on_scaled_inputs(start.layers, mean, spread))
            if hasattr(model, "q_net_target"):
                model.q_net_target.load_state_dict(model.q_net.state_dict())
        if isinstance(recipe, OnPolicyRecipe) and recipe.imitation:
            policy = model.policy
            parts = policy.features_extractor, policy.mlp_extractor.policy_net, policy.action_net
            actor = torch.nn.Sequential(*parts)
            imitate(self._practice, actor, actor.parameters(), recipe.imitation, seed)
        return model

    def learn(self, report: Callable[[int], None]) -> None:
        logger = configure(str(self._logs), ["tensorboard"])
        self._model.set_logger(logger)
        try:
            remaining = self._recipe.steps - self._model.num_timesteps
            # Off-policy algorithms count the interval in episodes, of which every row has one.
            interval = 1 if isinstance(self._recipe, OnPolicyRecipe) else self._env.num_envs
            self._model.learn(
                remaining, _Reporter(report), log_interval=interval, reset_num_timesteps=False
            )
            report(self._model.num_timesteps)
        except ValueError as error:
            if "of distribution" not in str(error):  # torch, about NaN logits or a zero spread.
                raise
            raise refused("learning_rate", "training diverged. Lower it.") from error
        finally:
            logger.close()

    def network(self) -> Network:
        return export(self._model)

    def model_files(self) -> Files:
        file = io.BytesIO()
        self._model.save(file)
        practice = self._practice
        return {MODEL_FILE: labelled(file.getvalue(), practice.real, practice.told, practice.means)}

    def snapshot(self) -> Files:
        memory = self._env.ret_rms, getattr(self._model, "replay_buffer", None)
        return {**self.model_files(), _MEMORY_FILE: pickle.dumps(memory)}


class _DrawingVecEnv(TrafficVecEnv):
    """With `draw`, all its roads take new fields for each episode."""

    draw: Callable[[], Task[Any]] | None = None

    def reset(self) -> Array:
        if self.draw:
            self._options = [{"fields": all_fields(self.draw().config)}] * self.num_envs
        # A drawn table is meant to replace the one that was drawn before.
        with warnings.catch_warnings(action="ignore", category=TableResetsEntries):
            return super().reset()


class _WithMeans(VecEnvWrapper):
    """Shows each row's running means too. A row that is done starts afresh."""

    def __init__(self, rows: TrafficVecEnv, practice: Practice) -> None:
        super().__init__(rows, practice.input_space)
        self._practice = practice
        self._seconds = practice.usual.scenery.step_seconds * rows._held_steps

    def reset(self) -> Array:
        self._means = RunningMeans(self._seconds)
        return self._inputs(self.venv.reset(), self._means)

    def step_wait(self) -> Any:
        seen, rewards, dones, infos = self.venv.step_wait()
        if (done := np.flatnonzero(dones)).size:
            last = np.array([infos[row]["terminal_observation"] for row in done])
            ending = RunningMeans(self._seconds, [self._means.kept[0][done]])
            ending.forget(np.all(last.reshape(len(last), -1) == 0, axis=1))  # Empty slots.
            for row, inputs in zip(done, self._inputs(last, ending), strict=True):
                infos[row]["terminal_observation"] = inputs
            self._means.forget(dones)
        return self._inputs(seen, self._means), rewards, dones, infos

    def _inputs(self, seen: Any, means: RunningMeans) -> Array:
        inputs = self._practice.with_means(seen.reshape(len(seen), -1), means)
        means.end_step()
        return inputs


class _CentredRewards(VecNormalize):
    """Also takes off the mean reward, which the critic would otherwise spend long learning.

    No episode terminates, so a constant changes no policy's rank.
    """

    def normalize_reward(self, reward: Array) -> Array:
        return super().normalize_reward(reward - self.ret_rms.mean * (1 - self.gamma))


def _learning_rate(first: float, remaining: float) -> float:
    """Saved models name this function: it must stay importable from here."""
    return tapered(first, 1 - remaining)


class _Reporter(BaseCallback):
    """Reports between an update and the next rollout, when no experience is half used."""

    def __init__(self, report: Callable[[int], None]) -> None:
        super().__init__()
        self._report = report

    def _on_rollout_start(self) -> None:
        self._report(self.model.num_timesteps)

    def _on_step(self) -> bool:
        return True
