"""Calling a policy the way it expects."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from traffic_gym.agents.agent import Agent
from traffic_gym.agents.policy import Policy
from traffic_gym.core.errors import InputError
from traffic_gym.envs.audit import Audit


def is_torch_module(policy: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(policy, torch.nn.Module)


def expected_shape(policy: object) -> tuple[int, ...] | None:
    """The shape of one observation, if the policy says."""
    return getattr(getattr(policy, "observation_space", None), "shape", None)


class Driver:
    """One policy over one set of episodes, with its memory started afresh."""

    def __init__(self, agent: Agent, policy: Any, seed: int, audit: Audit, choices: int) -> None:
        """`choices` is the number of a car's discrete actions, or 0."""
        self._policy, self._deterministic = policy, agent.deterministic
        self._audit, self._choices = audit, choices
        self._predicts, self._is_module = hasattr(policy, "predict"), is_torch_module(policy)
        self._memory: Any = None
        self._starting = True
        samples = (
            policy.samples if isinstance(policy, Policy) else self._predicts or self._is_module
        )
        if not agent.deterministic and not samples:
            raise InputError(
                "deterministic: only an SB3 model or a torch module can be told to sample. "
                "Baselines, functions and weights act as they are; of a run, use model.zip."
            )
        with audit.forgetful():  # A policy that resets an env here does not yet own it.
            if hasattr(policy, "reseed"):
                policy.reseed(seed)
            if hasattr(policy, "reset"):
                policy.reset()

    def act(self, seen: Any, rows: int, actions: int) -> Any:
        """`actions` actions, for a batch of `rows` observations."""
        with self._audit:
            found = self._ask(seen, rows, actions)
        return found.detach().cpu().numpy() if hasattr(found, "detach") else found

    def _ask(self, seen: Any, rows: int, actions: int) -> Any:
        if self._predicts:
            starts, self._starting = np.full(rows, self._starting), False
            found, self._memory = self._policy.predict(
                seen, state=self._memory, episode_start=starts, deterministic=self._deterministic
            )
            return found
        if self._is_module:
            from traffic_gym.agents import torch_modules

            return torch_modules.act(
                self._policy, seen, actions, self._choices, self._deterministic
            )
        return self._policy(seen)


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
