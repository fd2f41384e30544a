"""Resolution of the `env` and `policy` arguments of `controller` and `export`."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from traffic_gym import baselines, guards
from traffic_gym.baselines.networks.network import NetworkPolicy
from traffic_gym.baselines.rule_policy import RulePolicy
from traffic_gym.baselines.tuned_rule import TunedRule
from traffic_gym.core.errors import InputError, refused
from traffic_gym.deployment.networks import PlainNetwork, network_of, wrapper_advice
from traffic_gym.deployment.si_units import Conversion, ConvoyUnits, PaceCarUnits, RingUnits
from traffic_gym.engine.factory.tasks import stored_fields
from traffic_gym.engine.policy import Policy
from traffic_gym.engine.task.config import Fields, disturbances
from traffic_gym.engine.task.task import Task
from traffic_gym.envs.argument import EnvArgument, EnvLike, task_of
from traffic_gym.policies.agent import Agent, PolicyLike
from traffic_gym.policies.loader import load_and_warn
from traffic_gym.roads.cell_ring.task import PaceCar
from traffic_gym.roads.convoy.task import Convoy
from traffic_gym.roads.ring_road.task import RingRoad
from traffic_gym.storage.files import user_path
from traffic_gym.storage.run_folder import RunFolder
from traffic_gym.sumo.ring.config import SumoConfig

AnyRule = RulePolicy | TunedRule


def choose_road(env: EnvLike, fields: Fields) -> tuple[Task[Any], Conversion | None]:
    """Return the task, and its conversion to SI units if it has one."""
    own, scale = dict(fields), {}
    if "top_speed" in own and _is_pace_car(task_of(env)):
        scale["top_speed"] = own.pop("top_speed")
    task = task_of(env, own)
    if _is_pace_car(task):
        if task.scenery.noisy_cells:
            raise refused("noisy_cells", "SUMO's ring has no noisy section, so it has no SI units.")
        return task, PaceCarUnits(task, SumoConfig.parse(scale))
    if task.entry.shipped and isinstance(task, Convoy):
        return task, ConvoyUnits(task)
    if task.entry.shipped and isinstance(task, RingRoad):
        return task, RingUnits(task)
    return task, None


def _is_pace_car(task: Task[Any]) -> bool:
    return bool(task.entry.shipped) and isinstance(task, PaceCar)


def choose_policy(
    source: PolicyLike, task: Task[Any], conversion: Conversion | None, fields: Fields
) -> PlainNetwork | AnyRule:
    """Load a policy as a network or a rule, or refuse it. `fields` are those the user gave."""
    with _advising_without_agent(task):
        policy = load_and_warn(source, task)
    if isinstance(policy, Agent):
        if policy.wrap or not policy.deterministic:
            raise InputError(
                "policy: an Agent's wrappers and its sampling cannot be taken along. Give the "
                f"model itself. {wrapper_advice(task)}"
            )
        policy = policy.policy
    if isinstance(policy, Policy):
        policy = baselines.bind_to_env(policy, EnvArgument(task)).fitted_to(task)
        fitted, road = policy._task.as_kernels_see_it, task.as_kernels_see_it
        if (fitted.features, fitted.action_kind) != (road.features, road.action_kind):
            raise InputError(
                f"policy: it was made for {policy._task.name}, whose observation or actions are "
                f"not {task.name}'s. Give its name or file."
            )
    with _advising_without_agent(task):
        chosen = policy if isinstance(policy, AnyRule) else network_of(policy, task)
    context = policy.network.told.names if isinstance(policy, NetworkPolicy) else ()
    for name in disturbances(task.config).keys() & fields.keys() - {*context}:
        raise refused(name, "only a simulation disturbs sensors and drivers. Leave it out.")
    if conversion:
        _check_convertible(chosen, task)
        _warn_if_fields_differ(source, task, {*conversion.fields, *context} - fields.keys())
    return chosen


@contextmanager
def _advising_without_agent(task: Task[Any]) -> Iterator[None]:
    """Replace an error's advice to wrap the model in an `Agent`, which would be refused here."""
    try:
        yield
    except InputError as error:
        error.args = (str(error).replace(guards.WRAP_HINT, wrapper_advice(task)),)
        raise


def _check_convertible(policy: PlainNetwork | AnyRule, task: Task[Any]) -> None:
    if task.entry.observer and not policy.sees_base:
        raise InputError(
            f"policy: it reads what the observation function of {task.entry.observer} shows, which "
            "cannot be worked out from a car's readings."
        )
    if policy.actor:
        raise InputError(
            f"policy: its actions pass through the action function of {policy.actor}, which needs "
            "the whole road."
        )


def _warn_if_fields_differ(source: PolicyLike, task: Task[Any], names: set[str]) -> None:
    """Warn if a run was trained with other values of these fields. No score would reveal that."""
    if isinstance(source, str | os.PathLike) and (run := RunFolder(user_path(source))).holds_run:
        trained, now = run.read()["config"], stored_fields(task)
        differing = (n for n in sorted(names & trained.keys()) if trained[n] != now.get(n))
        if listed := ", ".join(f"{name}={trained[name]!r}" for name in differing):
            warnings.warn(
                f"{source} was trained with {listed}, but gets {task.name}'s own values here. "
                "Give those fields as they are on your road.",
                stacklevel=4,
            )
