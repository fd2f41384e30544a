"""traffic-gym evaluate"""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

from traffic_gym.cli import options
from traffic_gym.cli.display import print_comparison
from traffic_gym.core.errors import InputError
from traffic_gym.core.importing import import_users_module
from traffic_gym.storage.files import json_text
from traffic_gym.tasks.registry import TASKS, stored_task_name


def command(
    task: Annotated[str, typer.Argument(metavar="TASK|RUN", help="A task, or a run folder.")],
    policy: options.Policies = None,
    episodes: options.Episodes = 200,
    seed: Annotated[int, typer.Option(help="The first episode's seed.")] = 0,
    fields: options.Fields = None,
    config: options.Config = None,
    json: Annotated[bool, typer.Option("--json", help="Print only JSON.")] = False,
) -> None:
    """Score policies on the same episodes (by default published and expert), with intervals.

    Given a run folder, it scores that run beside them, under the fields that it was trained with.
    For a task of your own, write MODULE:RUN.
    """
    from traffic_gym import baselines
    from traffic_gym.analysis.evaluation import evaluate, summary

    request = options.Request(config, fields)
    module, _, folder = task.partition(":")
    if module.replace(".", "_").isidentifier() and not Path(task).exists() and _holds_run(folder):
        import_users_module(module, f"run {task}")
        task = folder
    if (run := _run_named(task)) is None:
        chosen = request.task(task)
    else:
        try:
            name = stored_task_name(run["env"], run.get("module"))
        except InputError:
            raise InputError(
                f"{task}: its task {run['env']} is not registered. Name the module that does so: "
                f"traffic-gym evaluate {run.get('module', 'MODULE')}:{task}"
            ) from None
        request.fields = run["config"] | request.fields
        chosen = request.task(name)
        policy = [*(policy or baselines.references(chosen)), f"agent={Path(task).absolute()}"]
    # Whatever a user's policy prints must not end up in the JSON.
    with redirect_stdout(sys.stderr):
        loaded = options.load_policies(policy, chosen)
        results = {name: evaluate(chosen, one, episodes, seed) for name, one in loaded.items()}
    if json:
        print(json_text(summary(results)), end="")
    else:
        print_comparison(results)


def _holds_run(text: str) -> bool:
    from traffic_gym.train.run_folder import RunFolder

    return bool(text) and RunFolder(Path(text)).holds_run


def _run_named(text: str) -> dict[str, Any] | None:
    """The run.json of the folder that `text` names, unless it is a task's name."""
    from traffic_gym.train.run_folder import RunFolder

    is_task = text.lower() in map(str.lower, TASKS)
    looks_like_path = Path(text).is_dir() or ("/" in text and "traffic_gym/" not in text)
    return RunFolder(Path(text)).read() if looks_like_path and not is_task else None
