"""A common interface for resetting and stepping Gymnasium, SB3, PettingZoo and TorchRL envs."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.envs import spaces as task_spaces
from traffic_gym.envs.shell import Shell


class Adapter:
    """Presents an env as a batch of `units`, which are sub-envs or cars, along the first axis."""

    def __init__(self, env: Any, units: int = 1) -> None:
        self.env, self.units = env, units
        self.observation_space: spaces.Space[Any] = env.observation_space  # Of one unit.
        self.action_space: spaces.Space[Any] = env.action_space

    def reset(self, seed: int) -> Any:
        raise NotImplementedError

    def step(self, actions: Array) -> tuple[Any, Array, bool]:
        """Return the observations, the rewards, and whether any episode ended."""
        raise NotImplementedError

    def close(self) -> None:
        self.env.close()

    @property
    def outermost(self) -> Any:
        """The env from which the policy gets a unit's observations, with all its wrappers."""
        return self.env

    @property
    def action_size(self) -> int:
        return self.units * math.prod(self.action_space.shape or ())

    @property
    def choices(self) -> int:
        """The number of discrete actions, or 0 if actions are continuous."""
        space = self.action_space
        return int(np.max(getattr(space, "n", getattr(space, "nvec", 0))))

    def reshape_actions(self, actions: Any) -> Array:
        shape = (self.units, *(self.action_space.shape or ()))
        swapped = len(shape) > 2 and np.shape(actions)[-1:] != shape[-1:]
        if np.size(actions) != self.action_size or swapped:
            raise InputError(
                f"action: shape {np.shape(actions)} is not allowed. Use shape {shape}."
            )
        return np.reshape(actions, shape)


def stack_observations(parts: list[Any]) -> Any:
    """Stack observations into one batch, even if a wrapper has made them dicts or tuples."""
    if isinstance(parts[0], Mapping):
        return {key: stack_observations([part[key] for part in parts]) for key in parts[0]}
    if isinstance(parts[0], tuple):
        return tuple(stack_observations(list(entries)) for entries in zip(*parts, strict=True))
    return np.array(parts)


class _Single(Adapter):
    def reset(self, seed: int) -> Any:
        return stack_observations([self.env.reset(seed=seed)[0]])

    def step(self, actions: Array) -> tuple[Any, Array, bool]:
        obs, reward, terminated, truncated, _ = self.env.step(actions[0])
        return stack_observations([obs]), np.array([reward]), terminated or truncated


class _Vector(Adapter):
    def __init__(self, env: gymnasium.vector.VectorEnv[Any, Any, Any]) -> None:
        super().__init__(env, env.num_envs)
        self.observation_space = getattr(env, "single_observation_space", env.observation_space)
        self.action_space = getattr(env, "single_action_space", env.action_space)

    def reset(self, seed: int) -> Any:
        return self.env.reset(seed=seed)[0]

    def step(self, actions: Array) -> tuple[Any, Array, bool]:
        obs, rewards, terminated, truncated, _ = self.env.step(actions)
        return obs, rewards, bool(np.any(terminated) or np.any(truncated))


class _Sb3(Adapter):
    def reset(self, seed: int) -> Any:
        with suppress(AttributeError):  # SuperSuit lacks `seed`. The road is seeded anyway.
            self.env.seed(seed)
        return self.env.reset()

    def step(self, actions: Array) -> tuple[Any, Array, bool]:
        obs, rewards, dones, infos = self.env.step(actions)
        return obs, rewards, any(not infos[i].get("car_changed") for i in np.flatnonzero(dones))


class _Parallel(Adapter):
    """A PettingZoo ParallelEnv as one unit, with the Gymnasium env's layout."""

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._agents = list(env.possible_agents)
        one_car = env.observation_space(self._agents[0]), env.action_space(self._agents[0])
        self._car_shape, cars = one_car[1].shape, len(self._agents)
        self.observation_space, self.action_space = (
            gymnasium.vector.utils.batch_space(space, cars) if cars > 1 else space
            for space in one_car
        )

    def reset(self, seed: int) -> Any:
        return self._stack_agents(self.env.reset(seed=seed)[0])

    def step(self, actions: Array) -> tuple[Any, Array, bool]:
        rows = actions.reshape(len(self._agents), *self._car_shape)
        by_agent = dict(zip(self._agents, rows, strict=True))
        obs, rewards, terminated, truncated, _ = self.env.step(by_agent)
        ended = any(terminated.values()) or any(truncated.values())
        return self._stack_agents(obs), np.mean([[*rewards.values()]], axis=1), ended

    def _stack_agents(self, obs: Mapping[str, Any]) -> Any:
        rows = stack_observations([obs[agent] for agent in self._agents])
        return rows if len(self._agents) == 1 else stack_observations([rows])


class _TorchRL(Adapter):
    """The package's own TorchRL env, with the Gymnasium vector env's layout."""

    def __init__(self, env: Any) -> None:
        task = env._batch.task
        self.env, self.units = env, env._batch.size
        self.observation_space = task_spaces.observation_space(task, task.agents)
        self.action_space = task_spaces.action_space(task, task.agents)

    def reset(self, seed: int) -> Any:
        return self._observe(self.env.reset(seed=seed))

    def step(self, actions: Array) -> tuple[Any, Array, bool]:
        by_car = self.env._batch.check(actions)
        after = self.env.step(self._latest.set(("agents", "action"), by_car)).pop("next")
        rewards = after["agents", "reward"].cpu().numpy().mean(axis=(1, 2))
        return self._observe(after), rewards, bool(after["done"].any())

    def _observe(self, tensordict: Any) -> Array:
        self._latest, shape = tensordict, self.observation_space.shape or ()
        return tensordict["agents", "observation"].cpu().numpy().reshape(self.units, *shape)


def adapter_of(env: Any) -> Adapter:
    if isinstance(env, gymnasium.Env):
        return _Single(env)
    if isinstance(env, gymnasium.vector.VectorEnv):
        return _Vector(env)
    if hasattr(env, "env_is_wrapped"):
        return _Sb3(env, env.num_envs)
    if hasattr(env, "possible_agents") and not hasattr(env, "agent_iter"):
        return _Parallel(env)
    if isinstance(env, Shell) and hasattr(env, "rollout"):
        return _TorchRL(env)
    raise InputError(
        f"env: episodes cannot be played through a {type(env).__name__}. Use a Gymnasium env or "
        "vector env, an SB3 VecEnv, or a PettingZoo ParallelEnv."
    )
