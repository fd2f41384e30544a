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
from traffic_gym.policies.sb3_zip import add_label
from traffic_gym.storage.files import Files
from traffic_gym.storage.run_folder import MODEL_FILE
from traffic_gym.train.common.imitation import imitate
from traffic_gym.train.common.learner import (
    FineTuning,
    episode_seed,
    factor_out_scaling,
    input_moments,
    prefer_top_speed,
    tapered,
)
from traffic_gym.train.common.recipe import OffPolicyRecipe, OnPolicyRecipe, Sb3Recipe
from traffic_gym.train.common.training_roads import TrainingRoads
from traffic_gym.train.sb3_env import TrafficVecEnv
from traffic_gym.train.sb3_networks import (
    actor_layers,
    export,
    load_layers,
    policy_settings,
    scale_actor_updates,
)

_ALGORITHMS: dict[str, Any] = {"ppo": PPO, "a2c": A2C, "dqn": DQN, "sac": SAC}
_MEMORY_FILE = "memory.pickle"  # The running statistics of returns, and any replay buffer.


class Sb3Learner:
    def __init__(
        self,
        roads: TrainingRoads,
        recipe: Sb3Recipe,
        seed: int,
        saved: Files,
        logs: Path,
        start: Network | None,
    ) -> None:
        torch.set_num_threads(1)  # Faster for networks this small, and repeatable.
        self._roads, self._recipe, self._logs = roads, recipe, logs
        task = roads.with_context(roads.nominal)
        if isinstance(recipe, OnPolicyRecipe):
            transitions = recipe.envs * task.agents * recipe.n_steps
        else:
            transitions = getattr(recipe, "buffer_size", 0)
        needed = transitions * 8 * (roads.inputs + 4)
        settings = "envs or n_steps" if isinstance(recipe, OnPolicyRecipe) else "buffer_size"
        check_size("The rollout buffer", needed, MAX_BATCH_BYTES, f"Lower {settings}.")
        rows = _RandomizedVecEnv(task, recipe.envs, recipe.reward, recipe.hold, 1, None)
        inputs = _WithMeans(rows, roads) if roads.means.width else rows
        self._env = _CentredRewards(inputs, norm_obs=False, gamma=recipe.gamma)
        self._model: Any
        if saved:
            algorithm = _ALGORITHMS[recipe.algorithm]
            self._model = algorithm.load(io.BytesIO(saved[MODEL_FILE]), self._env, device="cpu")
            self._env.ret_rms, replay = pickle.loads(saved[_MEMORY_FILE])
            if replay is not None:
                self._model.replay_buffer = replay
        else:
            self._model = self._new_model(task, seed, start)
        if start and hasattr(self._model.policy, "log_std"):
            fine_tuning = FineTuning.of(start, roads, seed)
            scale_actor_updates(self._model, fine_tuning.rate_factor)
            if not saved:
                self._model.policy.log_std.data.fill_(fine_tuning.log_std)
        if not saved and (log_std := getattr(recipe, "log_std_init", None)) is not None:
            self._model.policy.log_std.data.fill_(log_std)
        # Override SB3's own seeding, which would train on the small seeds that people evaluate on.
        self._env.seed(episode_seed(seed, 1 + self._model.num_timesteps))
        if roads.is_random:
            random = np.random.default_rng([seed, self._model.num_timesteps, 2])
            rows.draw = partial(roads.draw, random)

    def _new_model(self, task: Task[Any], seed: int, start: Network | None) -> Any:
        recipe = self._recipe
        mean, std = input_moments(self._roads, seed, recipe.standardize)
        settings = recipe.model_dump(exclude={*Sb3Recipe.model_fields, "imitation", "log_std_init"})
        if isinstance(recipe, OffPolicyRecipe):
            settings["train_freq"] = 1
        activation = start.activation if start else "relu"
        model = _ALGORITHMS[recipe.algorithm](
            "MlpPolicy",
            self._env,
            learning_rate=partial(_learning_rate, recipe.learning_rate),
            gamma=recipe.gamma,
            policy_kwargs=policy_settings(recipe.hidden, mean, std, activation),
            seed=seed,
            device="cpu",
            **settings,
        )
        if recipe.start_fast:
            prefer_top_speed(actor_layers(model)[-1].bias.data, task)
        if start:
            load_layers(actor_layers(model), factor_out_scaling(start.layers, mean, std))
            if hasattr(model, "q_net_target"):
                model.q_net_target.load_state_dict(model.q_net.state_dict())
        if isinstance(recipe, OnPolicyRecipe) and recipe.imitation:
            policy = model.policy
            parts = policy.features_extractor, policy.mlp_extractor.policy_net, policy.action_net
            actor = torch.nn.Sequential(*parts)
            imitate(self._roads, actor, actor.parameters(), recipe.imitation, seed)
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
            if "of distribution" not in str(error):  # torch's error for NaN logits or a zero std.
                raise
            raise refused("learning_rate", "training diverged. Lower it.") from error
        finally:
            logger.close()

    def network(self) -> Network:
        return export(self._model)

    def model_files(self) -> Files:
        file = io.BytesIO()
        self._model.save(file)
        roads = self._roads
        return {MODEL_FILE: add_label(file.getvalue(), roads.real, roads.told, roads.means)}

    def snapshot(self) -> Files:
        memory = self._env.ret_rms, getattr(self._model, "replay_buffer", None)
        return {**self.model_files(), _MEMORY_FILE: pickle.dumps(memory)}


class _RandomizedVecEnv(TrafficVecEnv):
    """Domain randomisation: if `draw` is set, all roads share a new draw in each episode."""

    draw: Callable[[], Task[Any]] | None = None

    def reset(self) -> Array:
        if self.draw:
            self._options = [{"fields": all_fields(self.draw().config)}] * self.num_envs
        # A field that is a dict is drawn whole, so do not warn that it replaces the last draw.
        with warnings.catch_warnings(action="ignore", category=TableResetsEntries):
            return super().reset()


class _WithMeans(VecEnvWrapper):
    """Add running means to each row's observation, and reset them when the row is done."""

    def __init__(self, rows: TrafficVecEnv, roads: TrainingRoads) -> None:
        super().__init__(rows, roads.input_space)
        self._roads = roads
        self._seconds = roads.nominal.scenery.step_seconds * rows._held_steps

    def reset(self) -> Array:
        self._means = RunningMeans(self._seconds)
        return self._inputs(self.venv.reset(), self._means)

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        if (done := np.flatnonzero(dones)).size:
            last = np.array([infos[row]["terminal_observation"] for row in done])
            ending = RunningMeans(self._seconds, [self._means.kept[0][done]])
            ending.forget(np.all(last.reshape(len(last), -1) == 0, axis=1))  # Rows with no car.
            for row, inputs in zip(done, self._inputs(last, ending), strict=True):
                infos[row]["terminal_observation"] = inputs
            self._means.forget(dones)
        return self._inputs(observations, self._means), rewards, dones, infos

    def _inputs(self, observations: Any, means: RunningMeans) -> Array:
        inputs = self._roads.with_means(observations.reshape(len(observations), -1), means)
        means.end_step()
        return inputs


class _CentredRewards(VecNormalize):
    """Normalise rewards and subtract their mean, which the critic would take long to learn.

    No episode terminates, so a constant offset does not change which policy is best.
    """

    def normalize_reward(self, reward: Array) -> Array:
        return super().normalize_reward(reward - self.ret_rms.mean * (1 - self.gamma))


def _learning_rate(first: float, remaining: float) -> float:
    """SB3's learning-rate schedule. Saved models name it, so it must stay importable from here."""
    return tapered(first, 1 - remaining)


class _Reporter(BaseCallback):
    """Report progress between an update and the next rollout, when no experience is half used."""

    def __init__(self, report: Callable[[int], None]) -> None:
        super().__init__()
        self._report = report

    def _on_rollout_start(self) -> None:
        self._report(self.model.num_timesteps)

    def _on_step(self) -> bool:
        return True
