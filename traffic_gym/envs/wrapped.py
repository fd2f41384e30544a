"""Reading the task out of a wrapped env, for code that plays its episodes without the wrappers."""

from collections.abc import Iterator, Mapping
from typing import Any

from traffic_gym.core.errors import InputError
from traffic_gym.envs.shell import task_of
from traffic_gym.tasks.base import Task

# Wrappers of Gymnasium and SB3 that change nothing that a policy sees or does.
_ONLOOKERS = {
    "HumanRendering",
    "Monitor",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "RecordVideo",
    "RenderCollection",
    "VecMonitor",
}


def bare_task(env: Any, fields: Mapping[str, Any]) -> Task[Any]:
    """`task_of`, refusing wrappers whose absence would change the result."""
    task = task_of(env, fields)
    for wrapper in _wrappers(env):
        name = type(wrapper).__name__
        if name == "TimeLimit":
            horizon = fields.get("horizon", min(task.config.horizon, wrapper._max_episode_steps))
            task = task_of(task, {"horizon": horizon})
        elif name not in _ONLOOKERS:
            raise InputError(
                f"env: episodes are played without wrappers, so {name} would be ignored. Pass "
                "env.unwrapped, and let the policy do its own preprocessing. (An SB3 model that "
                "still holds its VecNormalize gets that applied.)"
            )
    return task


def _wrappers(env: Any) -> Iterator[Any]:
    while own := getattr(env, "__dict__", None):
        if "env" in own or "venv" in own:
            yield env
        env = own.get("env", own.get("venv", next(iter(own.get("envs", ())), None)))
