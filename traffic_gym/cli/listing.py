"""traffic-gym list"""

from typing import Annotated

import typer

from traffic_gym.cli.display import print_table
from traffic_gym.tasks.registry import TASKS, config_class, env_id, task_name


def command(
    task: Annotated[str | None, typer.Argument(help="Show this task's fields.")] = None,
) -> None:
    """List the tasks and their baselines, or one task's fields."""
    from traffic_gym import baselines

    if task is None:
        rows = [[env_id(n), e.summary, ", ".join(baselines.names(n))] for n, e in TASKS.items()]
        print_table("Tasks", ["id", "job", "baselines"], rows)
    else:
        name = task_name(task)
        header = ["field", "default", "allowed", "meaning"]
        print_table(env_id(name), header, config_class(name).reference(TASKS[name].defaults))
