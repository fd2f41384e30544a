"""Calling a policy the way it expects."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium
import numpy as np

from traffic_gym import guards
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.policy import Policy
from traffic_gym.engine.runtime.slots import cars_in_slots
from traffic_gym.engine.task.cars import ABSENT
from traffic_gym.guards import ReadWatch
from traffic_gym.policies.agent import Agent
from traffic_gym.policies.played_envs import PlayedBatch, PlayedEnv


def is_torch_module(policy: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(policy, torch.nn.Module)


def expected_shape(policy: object) -> tuple[int, ...] | None:
    """The shape of one observation, if the policy says."""
    return getattr(getattr(policy, "observation_space", None), "shape", None)


def takes(policy: object, shape: tuple[int, ...] | None) -> bool:
    """Whether it expects that shape. SB3 itself moves a picture's channels to the front."""
    expects, space = expected_shape(policy), getattr(policy, "observation_space", None)
    turns = hasattr(policy, "predict") and getattr(space, "dtype", None) == np.uint8
    return expects == shape or bool(turns and shape and expects == (shape[-1], *shape[:-1]))


class PolicyCaller:
    """Hands a policy what it expects of some roads' observations, and keeps its memory."""

    def __init__(self, agent: Agent, played: PlayedBatch | PlayedEnv, watch: ReadWatch) -> None:
        self._agent, self._played, self._watch = agent, played, watch
        self._policy: Any = agent.policy
        self._predicts, self._is_module = (
            hasattr(agent.policy, "predict"),
            is_torch_module(agent.policy),
        )
        self._reads_base = False
        if isinstance(played, PlayedBatch):
            self._fit_to_batch(played.batch)
        else:
            self._fit_to_env(played)
        policy, task = agent.policy, played.task
        choices = getattr(getattr(policy, "action_space", None), "n", task.action_count)
        if (
            choices != task.action_count
            and not agent.wrap
            and (hint := task.hint_for_actions(choices))
        ):
            raise InputError(
                f"policy: it has {choices} actions, and {task.name} {task.action_count}.{hint}"
            )
        samples = (
            policy.samples if isinstance(policy, Policy) else self._predicts or self._is_module
        )
        if not agent.deterministic and not samples:
            raise InputError(
                "deterministic: only an SB3 model or a torch module can be told to sample. "
                "Baselines, functions and weights act as they are; of a run, use model.zip."
            )

    def _fit_to_batch(self, batch: Batch) -> None:
        task, expects = batch.task, expected_shape(self._policy)
        if isinstance(self._policy, Policy):
            self._policy = self._policy.fitted_to(task)
            self._reads_base = self._policy.sees_base and bool(task.entry.observer)
        one_car = task.observation_shape
        if hasattr(self._policy, "get_env") and expects not in (one_car, (task.agents, *one_car)):
            raise InputError(
                f"policy: it takes observations of shape {expects}, but {task.name} has "
                f"{task.agents} of shape {one_car}. {guards.WAY_ROUND}"
            )
        guards.check_model(self._policy, task)
        # A model that was trained on a row a car must get rows again.
        self._by_car = self._agent.rows or task.agents == 1 or expects == one_car
        self._units, self._actions, self._choices = (
            batch.size,
            batch.no_actions.size,
            task.action_count,
        )

    def _fit_to_env(self, played: PlayedEnv) -> None:
        agent, adapter, task = self._agent, played.adapter, played.task
        shape, expects = adapter.observation_space.shape or (), expected_shape(agent.policy)
        if isinstance(self._policy, Policy):
            guards.check_unscaled(adapter.outermost, adapter.observation_space, task)
            self._policy = self._policy.fitted_to(task, played.shells)
        elif not agent.wrap and guards.changing_layer(adapter.env) is None:
            guards.check_model(self._policy, task)
        else:
            guards.check_columns(self._policy, task)
        whole = task.agents > 1 and adapter.units == played.roads
        # With as many frames as cars, the first axis of a stack only looks like the cars'.
        unsure = isinstance(adapter.env, gymnasium.Env) and shape[1:2] == (task.agents,)
        has_cars = shape[:1] == (task.agents,) and not (
            unsure and shape[1:] != task.observation_shape
        )
        self._by_car = whole and has_cars and (agent.rows or expects == shape[1:])
        unfit = (whole and agent.rows) or (
            hasattr(self._policy, "get_env") and not takes(self._policy, shape)
        )
        if unfit and not self._by_car:
            wanted = f"observations of shape {expects}" if expects else "a row a car"
            raise InputError(
                f"policy: it takes {wanted}, but the env's have {shape}. {guards.WAY_ROUND}"
            )
        guards.warn_of_moving_statistics(adapter.outermost)
        self._units, self._actions, self._choices = adapter.units, adapter.actions, adapter.choices

    def start(self, seen: Any, seed: int) -> None:
        """Begin new episodes, whose first observations are `seen`."""
        policy, played = self._policy, self._played
        own = seen
        if isinstance(played, PlayedEnv):
            own = np.concatenate([batch.observations() for batch in played.batches])
        self._normalizer = guards.normalizer_for(policy, seen, own, played.task)
        self._memory: Any = None
        self._car_ids: Array | None = None
        with self._watch.forgetful():  # A policy that resets an env here does not yet own it.
            if hasattr(policy, "reseed"):
                policy.reseed(seed)
            if hasattr(policy, "reset"):
                policy.reset()
        if isinstance(policy, Policy) and isinstance(played, PlayedBatch):
            policy.begin(played.batch.roads.state)

    def __call__(self, seen: Any) -> Any:
        if self._reads_base and isinstance(self._played, PlayedBatch):
            seen = self._played.batch.base_observations()
        if self._by_car:
            seen = seen.reshape(-1, *seen.shape[2:])
        rows = len(seen) if self._by_car else self._units
        if self._normalizer is not None:
            seen = self._normalizer.normalize_obs(seen)
        with self._watch:
            found = self._ask(seen, rows)
        found = found.detach().cpu().numpy() if hasattr(found, "detach") else found
        one = self._played.task.action_kind
        one_a_row = rows > self._units and np.size(found) == rows * one.numbers
        if one_a_row and one.axes and np.shape(found)[-1:] != one.axes:
            return found  # Its axes are swapped, which the batch will say.
        return np.reshape(found, (self._units, -1, *one.axes)) if one_a_row else found

    def _ask(self, seen: Any, rows: int) -> Any:
        policy, deterministic = self._policy, self._agent.deterministic
        if self._predicts:
            found, self._memory = policy.predict(
                seen,
                state=self._memory,
                episode_start=self._starts(rows),
                deterministic=deterministic,
            )
            return found
        if self._is_module:
            from traffic_gym.policies import torch_modules

            return torch_modules.act(policy, seen, self._actions, self._choices, deterministic)
        return policy(seen)

    def _starts(self, rows: int) -> Array:
        """The rows that begin an episode. In a slot, each new car does."""
        played, before = self._played, self._car_ids
        keeps_nothing = isinstance(self._policy, Policy) and self._memory is None
        if before is not None and (keeps_nothing or not played.task.has_slots):
            return np.zeros(rows, bool)
        cars = sum(batch.size * batch.task.agents for batch in played.batches)
        if isinstance(self._policy, Policy):  # It keeps a row for each car, however it is called.
            rows = cars
        if not (played.task.has_slots and rows == cars):
            self._car_ids = np.full(rows, ABSENT)
        else:
            self._car_ids = played.by_row([cars_in_slots(batch.roads) for batch in played.batches])
        if before is None:
            return np.ones(rows, bool)
        return (self._car_ids != before) & (self._car_ids != ABSENT)


@contextmanager
def repeatable(agent: Agent, seed: int) -> Iterator[None]:
    """Seed the global generators that SB3 and torch sample from, and put them back afterwards."""
    torch = sys.modules.get("torch")
    if agent.deterministic or torch is None:
        yield
        return
    kept = np.random.get_state()  # noqa: NPY002
    with torch.random.fork_rng():
        torch.manual_seed(seed % 2**63)
        np.random.seed(seed % 2**32)  # noqa: NPY002
        if space := getattr(agent.policy, "action_space", None):
            space.seed(seed)
        try:
            yield
        finally:
            np.random.set_state(kept)  # noqa: NPY002
