"""Loading a policy from a baseline's name, a file, a run folder or a user's factory."""

import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from numbers import Number
from typing import Any

import numpy as np

from traffic_gym import baselines, guards
from traffic_gym.baselines.networks.network import NetworkPolicy, warn_if_changed
from traffic_gym.baselines.privileged import privileged_baselines
from traffic_gym.baselines.tuned_rule import TunedRule
from traffic_gym.core.errors import InputError, require_extra
from traffic_gym.core.user_modules import import_users_module
from traffic_gym.engine.factory.tasks import with_fields
from traffic_gym.engine.policy import Policy
from traffic_gym.engine.task.task import Task
from traffic_gym.envs.argument import EnvArgument, EnvLike, read_env
from traffic_gym.envs.single import bare_env
from traffic_gym.policies.agent import Agent, PolicySource
from traffic_gym.policies.sources import Kind, gives_a_policy, kind_of, strip_module
from traffic_gym.storage.files import read_bytes, user_path
from traffic_gym.storage.run_folder import MODEL_FILE, POLICY_FILE, RunFolder

_TAKEN_FOR_A_FACTORY = "a function is taken for a factory, which gets the env and returns a policy."
_USE_AGENT = (
    "For a function of the observations, use traffic_gym.Agent(function). "
    "On the command line, give that Agent's name."
)


def load_policy(source: PolicySource, env: EnvLike) -> Any:
    """Load the policy that a name or a path stands for.

    Args:
        source: A baseline's name, a run folder, a weights file, a tuned rule's file, an SB3 zip
            (which is unpickled, so trust it), or "module:factory", where `factory(env)` returns
            the policy. "module:name" may also name an `Agent`.
        env: The task or env that the policy will drive.

    Returns:
        A policy with `predict`; from a factory, whatever that returns.

    Example:
        action = traffic_gym.load_policy("runs/pace", env)(observation)
    """
    argument = read_env(env)
    policy = load_and_warn(source, argument)
    if isinstance(policy, Policy):
        return baselines.bind_to_env(policy, argument)
    if not argument.layers and guards.trained_on_changed_observations(policy, argument.task):
        note = f"{source} was trained on changed observations. {guards.WRAP_HINT}"
        warnings.warn(note, stacklevel=2)
    return policy


def load_and_warn(policy: Any, on: Task[Any] | EnvArgument) -> Any:
    """Load a policy that a user asked for, and raise its caveats as warnings."""
    loaded, task = load(policy, on), on.task if isinstance(on, EnvArgument) else on
    if not getattr(_unwrap_agent(loaded), "is_reference", False):
        name = policy if isinstance(policy, str | os.PathLike) else "This policy"
        for note in notes_on(loaded, task):
            warnings.warn(f"{name} {note}.", stacklevel=3)
    return loaded


def notes_on(policy: Any, task: Task[Any]) -> tuple[str, ...]:
    inner = _unwrap_agent(policy)
    return inner.notes(task) if isinstance(inner, Policy) else ()


def _unwrap_agent(policy: Any) -> Any:
    return policy.policy if isinstance(policy, Agent) else policy


def load(policy: Any, on: Task[Any] | EnvArgument, wrapped: bool = False) -> Any:
    """Load any name or path in `policy`. If `wrapped`, a model's spaces are not checked."""
    if isinstance(policy, Agent) and isinstance(policy.policy, str | os.PathLike):
        loaded = load(policy.policy, on, wrapped=bool(policy.wrap))
        if isinstance(loaded, Agent):
            raise InputError(f"policy: {policy.policy} is an Agent already.")
        return replace(policy, policy=loaded)
    if not isinstance(policy, str | os.PathLike):
        return policy
    policy = strip_module(policy)
    argument = on if isinstance(on, EnvArgument) else EnvArgument(on)
    task, path = argument.task, user_path(policy)
    if not task.agents and "controlled" in type(task.config).model_fields:
        with suppress(InputError):  # No car is controlled, but the policy is still checked.
            task = with_fields(task, {"controlled": 1})
    match kind_of(policy, baselines.names(task)):
        case Kind.UNKNOWN if str(policy).lower() in (privileged := privileged_baselines(task)):
            return privileged[str(policy).lower()](task)
        case Kind.BASELINE | Kind.UNKNOWN:
            return baselines.make(str(policy), task)  # Its error lists the names.
        case Kind.FOLDER:
            return NetworkPolicy.from_file(RunFolder(path).policy_file(), task)
        case Kind.WEIGHTS:
            return NetworkPolicy.from_file(path, task)
        case Kind.TUNED:
            return TunedRule.from_file(path, task)
        case Kind.ZIP:
            require_extra("train", "Loading an SB3 zip", "stable_baselines3")
            from traffic_gym.policies.sb3_zip import load_model

            model = load_model(path, task, wrapped or bool(argument.layers))
            if path.name == MODEL_FILE and (weights := path.with_name(POLICY_FILE)).is_file():
                with suppress(InputError):  # The zip is usable even if the weights are damaged.
                    warn_if_changed(read_bytes(weights), path, task)
            return model
    factory = _import_factory(*str(policy).split(":"))
    if isinstance(factory, Agent):
        return load(factory, on)
    if not argument.layers:
        return call_factory(factory, task)
    with guards.watching(argument.shells, task):  # The env then has the requested config.
        return call_factory(factory, task, argument.env)


def call_factory(factory: Callable[[Any], Any], task: Task[Any], env: Any = None) -> Any:
    env = bare_env(task) if env is None else env
    try:
        made = factory(env)
    except InputError:
        raise
    except (TypeError, AttributeError, IndexError, ValueError) as error:
        if type(env).__name__ in str(error):  # The function treated the env as an observation.
            raise InputError(f"policy: {_TAKEN_FOR_A_FACTORY} ({error}) {_USE_AGENT}") from error
        error.add_note(f"Here {_TAKEN_FOR_A_FACTORY} {_USE_AGENT}")
        raise
    if isinstance(made, Number | np.ndarray | list):
        raise InputError(f"policy: {_TAKEN_FOR_A_FACTORY} This one gave actions. {_USE_AGENT}")
    return load(made, task)


def _import_factory(module: str, name: str) -> Callable[[Any], Any] | Agent:
    factory: Any = getattr(import_users_module(module, f"policy {module}:{name}"), name, None)
    if not gives_a_policy(factory):
        raise InputError(
            f"policy {module}:{name}: {module} has no function {name}, nor such an Agent."
        )
    return factory
