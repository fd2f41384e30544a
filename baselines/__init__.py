"""The papers' rules, scripted experts and trained networks, as policies.

Most map the observation to an ordinary action. Two are privileged: `none`, the road without
control, and `foresight`, a planner. Give their names to `evaluate`, `compare` or `record`.
`tuned-here` exists only for the fields that it was tuned for, so `names` does not list it either.
"""

from pathlib import Path
from typing import Any

from traffic_gym.baselines.networks.network import OTHER_COLUMNS, NetworkPolicy
from traffic_gym.baselines.privileged import privileged_baselines
from traffic_gym.baselines.rule_policy import RulePolicy, baseline_table
from traffic_gym.configs.records import of_kind, records
from traffic_gym.core.errors import InputError, choose, prefix_errors
from traffic_gym.engine.policy import Policy
from traffic_gym.engine.task.task import Task
from traffic_gym.envs.argument import EnvArgument, EnvLike, read_env
from traffic_gym.guards import changing_layer
from traffic_gym.storage.files import read_bytes

__all__ = ["make", "names"]


def names(env: EnvLike) -> list[str]:
    """Return the names of a task's baselines, given the task's name or an env.

    Example:
        baselines.names("PaceCar")
    """
    own = baseline_table(read_env(env).task)
    common = (name for name, record in records().items() if record.common and name in own)
    return list(dict.fromkeys([*common, *own]))


def make(name: str, env: EnvLike, seed: int = 0) -> Policy:
    """Return a baseline: `policy(observation) -> action` for any batch axes, with SB3's `predict`.

    Args:
        name: One of `names(env)`, in any letter case.
        env: A task's name, or the env to drive. The policy keeps up with that env's config.
        seed: For baselines that draw at random. `evaluate` and `record` use their own seed.

    Example:
        action = baselines.make("expert", env)(observation)
    """
    argument = read_env(env)
    task, own = argument.task, baseline_table(argument.task)
    if (word := str(name).lower()) not in map(str.lower, own):
        if word in (privileged := privileged_baselines(task)):
            return bind_to_env(privileged[word](task), argument)
        if why := task.why_missing(word):
            raise InputError(why, OTHER_COLUMNS)
    name = choose(f"{task.name} baseline", name, [*names(task), *privileged_baselines(task)])
    if isinstance(source := own[name], Path):
        with prefix_errors(name):
            # Benchmarks store error messages, which must not depend on the install path.
            shown = source.name if task.entry.shipped else source
            return bind_to_env(NetworkPolicy.from_bytes(read_bytes(source), shown, task), argument)
    return bind_to_env(RulePolicy(task, name, seed), argument)


def shipped_policy(name: str, task: Task[Any]) -> Policy:
    """Return a baseline for `evaluate`'s loop, which can also run `none` and `foresight`."""
    privileged = {} if name in baseline_table(task) else privileged_baselines(task)
    return privileged[name](task) if name in privileged else make(name, task)


def bind_to_env(policy: Policy, argument: EnvArgument) -> Policy:
    """Attach a policy to an env that the user will step. Refuse wrappers that alter the road."""
    if policy.why_by_name:
        raise InputError(
            f"policy: this baseline is no function of the observation: {policy.why_by_name}. Give "
            "its name to evaluate, compare or record."
        )
    if argument.layers and (layer := changing_layer(argument.env)):
        raise InputError(
            f"env: baselines and weights read and drive the bare road, but {layer} comes between. "
            "If you feed the policy what the bare road shows, make it with env.unwrapped."
        )
    return policy.following(argument.shells)


def references(task: Task[Any]) -> list[str]:
    """Return the reference baselines' names. Other policies are compared with the first."""
    usual = of_kind("reference") if task.agents else ["published"]
    return [name for name in usual if name in baseline_table(task)] or ["random"]


def default_names(task: Task[Any]) -> list[str]:
    """Return the `references`, preceded by "none" if the task is scored against no control."""
    shipped = task.entry.shipped
    return ["none"] * bool(shipped and shipped.against_none and task.agents) + references(task)
