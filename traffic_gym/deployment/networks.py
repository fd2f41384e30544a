"""A trained policy, from weights or from an SB3 model, as plain arrays."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from traffic_gym import guards
from traffic_gym.baselines.networks.network import Network, NetworkPolicy
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, prefix_errors
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.policy import Policy
from traffic_gym.engine.task.task import Task
from traffic_gym.envs import spaces


class Normalization(NamedTuple):
    """The observation statistics and the clip of an SB3 VecNormalize."""

    mean: Array
    spread: Array
    limit: float


class PlainNetwork(NamedTuple):
    """A trained network and its preprocessing, as NumPy arrays."""

    network: Network  # Any config values that it took as inputs are folded into its biases.
    sees_base: bool  # Whether it reads the road's own observation, even if a variant replaces that.
    actor: str | None  # The task variant whose actions it gives, or None if it gives the road's.
    normalization: Normalization | None = None

    def normalized(self, rows: Any) -> Any:
        if self.normalization is None:
            return rows
        mean, spread, limit = self.normalization
        return np.minimum(np.maximum((rows - mean) / spread, -limit), limit)

    def columns_read(self) -> list[int]:
        """Return the observation columns that have a nonzero weight, or whose running means do."""
        means, weights = self.network.means, self.network.layers[0][0]
        observed = range(len(weights) - means.width)
        source = np.array([*observed, *means.flat[0]])
        return np.unique(source[weights.any(axis=1)]).tolist()

    def numbers_used(self) -> int:
        """Return 2 if the network steers, else 1. A one-lane network's steering is all zeros."""
        weights, biases = self.network.layers[-1]
        steers = self.network.head != "argmax" and (weights[:, 1:].any() or biases[1:].any())
        return 2 if steers else 1


def wrapper_advice(task: Task[Any]) -> str:
    """Say how to hand in a model with preprocessing, where a score would take an `Agent`."""
    return (
        "Of all wrappers, only VecNormalize can be taken along. Load the model with "
        f'env=VecNormalize.load(statistics_file, traffic_gym.train.make_sb3_env("{task.name}")), '
        "adding the fields that it was trained with, and give that model. On the command line, "
        "give MODULE:FUNCTION, where FUNCTION(env) returns it."
    )


def network_of(policy: Any, task: Task[Any]) -> PlainNetwork:
    if isinstance(policy, NetworkPolicy):
        return PlainNetwork(policy._fitted, policy.sees_base, policy.actor)
    if isinstance(policy, Policy):  # A run's model.zip, which may take more than the observation.
        labelled: Any = policy
        network = replace(_layers_of(labelled._model), told=labelled._told, means=labelled._means)
        fitted = network.for_config(task.fields_told(labelled._road))
        return PlainNetwork(fitted, False, policy.actor)
    if not hasattr(policy, "get_vec_normalize_env"):
        raise InputError(
            f"policy: {getattr(policy, '__name__', type(policy).__name__)} is your own code, which "
            "cannot be converted. Use a shipped agent, a run folder, its policy.npz, or an SB3 "
            "model or its zip. A controller also takes a baseline or a tuned rule."
        )
    takes = policy.observation_space.shape, policy.action_space
    if takes != (one := (task.observation_shape, spaces.action_space(task, 1))):
        raise InputError(
            f"policy: it takes observations of shape {takes[0]} and gives {takes[1]}, but one "
            f"{task.name} car has {one[0]} and {one[1]}. make_sb3_env trains a model for one car."
        )
    network = _layers_of(policy)
    return PlainNetwork(network, False, task.entry.actor, _normalization_of(policy, task))


def _layers_of(model: Any) -> Network:
    from traffic_gym.train.sb3_networks import export

    with prefix_errors("policy"):
        return export(model)


def _normalization_of(model: Any, task: Task[Any]) -> Normalization | None:
    """Return the model's normalization. Preprocessing that `evaluate` refuses is refused too."""
    guards.check_model(model, task)
    batch = Batch(task, 1)
    batch.reset(0)
    own = batch.observations()
    if (normalizer := guards.normalizer_for(model, own, own, task, wrapper_advice(task))) is None:
        # DQN and SAC show a past VecNormalize only in their last observation, which `load` erases.
        loaded_with_env = model.num_timesteps and model._last_obs is None
        if (
            hasattr(model, "learning_starts")
            and loaded_with_env
            and not model.get_vec_normalize_env()
        ):
            warnings.warn(
                "Loading this model with an env erased what shows whether it was trained under a "
                "VecNormalize that it no longer holds. If it was, its commands are wrong. To have "
                f"that checked, load it without an env. {wrapper_advice(task)}",
                stacklevel=1,
            )
        return None
    moments = normalizer.obs_rms
    return Normalization(
        moments.mean.ravel(), np.sqrt(moments.var + normalizer.epsilon).ravel(), normalizer.clip_obs
    )
