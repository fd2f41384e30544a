"""Running any kind of policy through a batch of episodes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, whole_number
from traffic_gym.tasks.base import Task
from traffic_gym.tasks.batch import Batch


class _Driver:
    """Calls a policy the way it expects, and starts its memory afresh with the episodes."""

    def __init__(self, policy: Any, task: Task[Any], envs: int, seed: int) -> None:
        if not callable(policy) and not hasattr(policy, "predict"):
            raise InputError(
                f"policy: {policy!r} is not allowed. Use a function of the observations, "
                "or an object with SB3's predict."
            )
        self._policy, self._agents = policy, task.agents
        self._memory: Any = None
        # An SB3 model that was trained on a row a car must get rows again.
        expects = getattr(getattr(policy, "observation_space", None), "shape", None)
        self._rows = task.agents == 1 or expects == (len(task.features),)
        self._starts = np.ones(envs * task.agents if self._rows else envs, bool)
        self._normalizer = getattr(policy, "get_vec_normalize_env", lambda: None)()
        if hasattr(policy, "reseed"):
            policy.reseed(seed)
        if hasattr(policy, "reset"):
            policy.reset()

    def act(self, observations: Array) -> Any:
        seen = observations.reshape(-1, observations.shape[-1]) if self._rows else observations
        if self._normalizer is not None:
            seen = self._normalizer.normalize_obs(seen)
        if hasattr(self._policy, "predict"):
            actions, self._memory = self._policy.predict(
                seen, state=self._memory, episode_start=self._starts, deterministic=True
            )
            self._starts = np.zeros_like(self._starts)
        else:
            actions = self._policy(seen)
        if self._rows and self._agents > 1 and np.size(actions) == len(seen):
            return np.reshape(actions, observations.shape[:2])
        return actions


def play(
    batch: Batch, policy: Any, seed: int, options: dict[str, Any] | None = None
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield (actions, observations, figures) for the reset and for each step to the horizon.

    Env i plays the episode that `env.reset(seed=seed + i)` starts.
    """
    task, actions, seed = batch.task, batch.no_actions, whole_number("seed", seed, 0)
    driver = _Driver(policy, task, batch.size, seed) if task.agents else None
    observations, figures = batch.reset(seed, options)
    yield actions, observations, figures
    for _ in range(task.config.horizon):
        if driver:
            actions = batch.check(driver.act(observations))
        observations, figures = batch.step(actions)
        yield actions, observations, figures
