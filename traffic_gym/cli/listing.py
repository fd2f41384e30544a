"""traffic-gym list"""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from traffic_gym.cli.display import print_table
from traffic_gym.engine.task.registry import TASKS, env_id

if TYPE_CHECKING:
    from traffic_gym.engine.task.task import Task


def command(
    task: Annotated[str | None, typer.Argument(help="Explain this task, or SumoRing.")] = None,
) -> None:
    """List the tasks and their baselines, or one task's action, observation, reward and fields."""
    from traffic_gym.engine.factory.tasks import make_task

    if task is None:
        rows = [[env_id(n), e.summary, _baselines(make_task(e, {}))] for n, e in TASKS.items()]
        print_table("Tasks", ["id", "job", "baselines"], rows)
        return
    from traffic_gym.sumo.ring.task import ENTRY

    names = (ENTRY.name.lower(), env_id(ENTRY.name).lower())
    made = make_task(ENTRY if task.lower() in names else task, {})
    print_table(f"{env_id(made.name)}: {made.entry.summary}", ["part", "meaning"], _task_rows(made))
    fields = type(made.config).reference(made.entry.defaults)
    print_table("Fields", ["field", "default", "allowed", "meaning"], fields)


def _task_rows(task: "Task[Any]") -> list[list[str]]:
    from traffic_gym.envs import spaces

    features = ", ".join(f"{f.name} ({f.low:g} to {f.high:g})" for f in task.features)
    observation, reward = f"Each scaled to [-1, 1]: {features}", task.reward_help
    for change in task.entry.changes:
        observation = _describe(change.observation) if change.observation else observation
        reward = _describe(change.reward) if change.reward else reward
    action = f"{spaces.action_space(task, 1)} a car, {task.agents} in all. {task.action_help}"
    return [
        ["action", action],
        ["observation", f"Shape {task.observation_shape} for each. {observation}"],
        ["reward", reward],
        ["info", ", ".join(metric.name for metric in task.metrics)],
        ["baselines", _baselines(task)],
    ]


def _describe(function: Any) -> str:
    first_line = (function.__doc__ or "").strip().partition("\n")[0]
    return f"The function {getattr(function, '__name__', function)}. {first_line}"


def _baselines(task: "Task[Any]") -> str:
    """List a task's baselines, joining aliases of one controller as in `published = nasch`."""
    from traffic_gym import baselines

    own = task.baselines()
    names: dict[object, list[str]] = {}
    for name in baselines.names(task):
        names.setdefault(own.get(name, name), []).append(name)
    return ", ".join(" = ".join(same) for same in names.values())
