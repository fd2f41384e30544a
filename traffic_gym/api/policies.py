"""Turning what a user calls a policy into one."""

import os
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from traffic_gym import baselines
from traffic_gym.agents.agent import Agent, PolicySource
from traffic_gym.agents.policy import Policy
from traffic_gym.agents.preprocessing import WAY_ROUND, trained_on_changed_observations
from traffic_gym.agents.watched import watching
from traffic_gym.analysis.through_envs import bare_env
from traffic_gym.baselines.network import NetworkPolicy
from traffic_gym.core.errors import InputError, require_extra
from traffic_gym.core.importing import import_users_module
from traffic_gym.envs.argument import EnvArgument
from traffic_gym.tasks.base import Task
from traffic_gym.tasks.registry import with_fields
from traffic_gym.train.run_folder import RunFolder

_FACTORY = re.compile(r"(\w[\w.]*):(\w+)")


def resolve(policy: Any, argument: EnvArgument) -> Any:
    """`policy`, with any name or path in it loaded."""
    if isinstance(policy, Agent) and isinstance(policy.policy, str | os.PathLike):
        loaded = load(policy.policy, argument, wrapped=bool(policy.wrap))
        if isinstance(loaded, Agent):
            raise InputError(f"policy: {policy.policy} is an Agent already.")
        return replace(policy, policy=loaded)
    return load(policy, argument) if isinstance(policy, str | os.PathLike) else policy


def load_for_user(source: PolicySource, argument: EnvArgument) -> Any:
    """`load`, for someone who will step the env and call the policy."""
    policy = load(source, argument)
    if isinstance(policy, Policy):
        return baselines.bound_to(policy, argument)
    if not argument.layers and trained_on_changed_observations(policy, argument.task):
        warnings.warn(f"{source} was trained on changed observations. {WAY_ROUND}", stacklevel=3)
    return policy


def load(source: PolicySource, on: Task[Any] | EnvArgument, wrapped: bool = False) -> Any:
    argument = on if isinstance(on, EnvArgument) else EnvArgument(on)
    task, path = argument.task, Path(source)
    if not task.agents and "controlled" in type(task.config).model_fields:
        task = with_fields(task, {"controlled": 1})  # Nothing will act, but wrong names are told.
    is_baseline = isinstance(source, str) and source.lower() in map(
        str.lower, baselines.names(task)
    )
    if is_baseline and not names_a_folder(str(source)):
        return baselines.make(str(source), task)
    if path.is_dir():
        return NetworkPolicy.from_file(RunFolder(path).policy_file(), task)
    if path.suffix.lower() == ".zip":
        require_extra("train", "Loading an SB3 zip", "stable_baselines3")
        from traffic_gym.train.sb3_files import load_model

        return load_model(path, task, wrapped or bool(argument.layers))
    if isinstance(source, str) and not path.exists():
        if match := _FACTORY.fullmatch(source):
            factory = _import_factory(*match.groups())
            if not argument.layers:
                return call_factory(factory, task)
            with watching(argument.shells, task):  # So that the env shows the fields asked for.
                return call_factory(factory, task, argument.env)
        if ":" in path.name:
            raise InputError(
                f"policy {source}: name a module as in an import, such as my.agent:make."
            )
        if not path.suffix and len(path.parts) <= 1:
            return baselines.make(source, task)  # Its error lists the names.
    return NetworkPolicy.from_file(path, task)


def names_a_folder(name: str) -> bool:
    """Whether a baseline's name means the user's folder of that name, as it did in 0.1.0."""
    taken = name.lower() in baselines.NEWER and Path(name).is_dir()
    if taken:
        warnings.warn(f"{name} is your folder of that name here, not the baseline.", stacklevel=3)
    return taken


def call_factory(factory: Callable[[Any], Any], task: Task[Any], env: Any = None) -> Any:
    return resolve(factory(bare_env(task) if env is None else env), EnvArgument(task))


def _import_factory(module: str, name: str) -> Callable[[Any], Any]:
    factory = getattr(import_users_module(module, f"policy {module}:{name}"), name, None)
    if not callable(factory):
        raise InputError(f"policy {module}:{name}: {module} has no function {name}.")
    return factory
