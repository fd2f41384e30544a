"""Turning what a user calls a policy into one."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from traffic_gym import baselines, guards
from traffic_gym.baselines.network import NetworkPolicy
from traffic_gym.core.errors import InputError, require_extra
from traffic_gym.core.importing import import_users_module
from traffic_gym.engine.making import with_fields
from traffic_gym.engine.policy import Policy
from traffic_gym.engine.task import Task
from traffic_gym.envs.argument import EnvArgument, EnvLike, read_env
from traffic_gym.envs.single import bare_env
from traffic_gym.policies.agent import Agent, PolicySource
from traffic_gym.policies.sources import Kind, kind_of
from traffic_gym.storage.run_folder import RunFolder


def load_policy(source: PolicySource, env: EnvLike) -> Any:
    """The policy that a name or a path stands for.

    Args:
        source: A baseline's name, a run folder, a weights file, an SB3 zip (which is unpickled,
            so trust it), or "module:factory", where `factory(env)` returns the policy.
        env: The task or env that it is to drive.

    Returns:
        A policy with `predict`; from a factory, whatever that returns.

    Example:
        action = traffic_gym.load_policy("runs/pace", env)(observation)
    """
    argument = read_env(env)
    policy = load(source, argument)
    if isinstance(policy, Policy):
        return baselines.bound_to(policy, argument)
    if not argument.layers and guards.trained_on_changed_observations(policy, argument.task):
        note = f"{source} was trained on changed observations. {guards.WAY_ROUND}"
        warnings.warn(note, stacklevel=2)
    return policy


def load(policy: Any, on: Task[Any] | EnvArgument, wrapped: bool = False) -> Any:
    """`policy`, with any name or path in it loaded. A `wrapped` one need not fit the bare road."""
    if isinstance(policy, Agent) and isinstance(policy.policy, str | os.PathLike):
        loaded = load(policy.policy, on, wrapped=bool(policy.wrap))
        if isinstance(loaded, Agent):
            raise InputError(f"policy: {policy.policy} is an Agent already.")
        return replace(policy, policy=loaded)
    if not isinstance(policy, str | os.PathLike):
        return policy
    argument = on if isinstance(on, EnvArgument) else EnvArgument(on)
    task, path = argument.task, Path(policy)
    if not task.agents and "controlled" in type(task.config).model_fields:
        task = with_fields(task, {"controlled": 1})  # Nothing will act, but wrong names are told.
    match kind_of(policy, baselines.names(task)):
        case Kind.BASELINE | Kind.UNKNOWN:
            return baselines.make(str(policy), task)  # Its error lists the names.
        case Kind.FOLDER:
            return NetworkPolicy.from_file(RunFolder(path).policy_file(), task)
        case Kind.WEIGHTS:
            return NetworkPolicy.from_file(path, task)
        case Kind.ZIP:
            require_extra("train", "Loading an SB3 zip", "stable_baselines3")
            from traffic_gym.policies.sb3_zip import load_model

            return load_model(path, task, wrapped or bool(argument.layers))
    factory = _import_factory(*str(policy).split(":"))
    if not argument.layers:
        return call_factory(factory, task)
    with guards.watching(argument.shells, task):  # So that the env shows the fields asked for.
        return call_factory(factory, task, argument.env)


def call_factory(factory: Callable[[Any], Any], task: Task[Any], env: Any = None) -> Any:
    return load(factory(bare_env(task) if env is None else env), task)


def _import_factory(module: str, name: str) -> Callable[[Any], Any]:
    factory = getattr(import_users_module(module, f"policy {module}:{name}"), name, None)
    if not callable(factory):
        raise InputError(f"policy {module}:{name}: {module} has no function {name}.")
    return factory
