"""The papers' rules, scripted experts and trained networks, as policies.

All act from the observation alone, through the ordinary action.
"""

from importlib import import_module
from pathlib import Path
from typing import Any

from traffic_gym.baselines.network import NetworkPolicy
from traffic_gym.baselines.policy import Policy, Rule, RulePolicy, act_at_random
from traffic_gym.core.errors import blaming, choose
from traffic_gym.envs.shell import task_of
from traffic_gym.tasks.base import Task
from traffic_gym.tasks.registry import TASKS

__all__ = ["make", "names"]

ON_EVERY_TASK = ("published", "expert", "pretrained", "random")


def names(env: Any) -> list[str]:
    """The baselines of a task, given its name or an env."""
    task = task_of(env)
    return [*ON_EVERY_TASK, *_road(task).rules(task)]


def references(task: Task[Any]) -> list[str]:
    """The baselines that others are shown beside. An expert needs a car, and the broadcast."""
    with_expert = task.agents and getattr(task.config, "broadcast", True)
    return ["published", "expert"] if with_expert else ["published"]


def make(name: str, env: Any, seed: int = 0) -> Policy:
    """`policy(observation) -> action`, for any leading batch axes. It also has SB3's `predict`.

    `seed` feeds the baselines that draw at random; `evaluate` and `record` replace it by theirs.
    """
    task = task_of(env)
    road = _road(task)
    if explain := getattr(road, "explain_missing", None):
        explain(str(name).lower(), task)
    name = choose(f"{task.name} baseline", name, names(task))
    if name == "pretrained":
        with blaming("pretrained"):
            return NetworkPolicy.from_file(pretrained_file(task.name), task)
    rules: dict[str, Rule] = {"random": act_at_random, "expert": road.expert, **road.rules(task)}
    return RulePolicy(task, rules[road.published(task) if name == "published" else name], seed)


def pretrained_file(task_name: str) -> Path:
    return Path(__file__).parent / "pretrained" / f"{task_name}.npz"


def _road(task: Task[Any]) -> Any:
    """The module with `rules(task)`, `published(task)` and the rule `expert`."""
    return import_module(f"traffic_gym.baselines.{TASKS[task.name].road}")
