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
from traffic_gym.engine.registry import TASKS, stored_task_name
from traffic_gym.storage.files import json_text
from traffic_gym.storage.run_folder import RunFolder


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
    from traffic_gym.evaluation.results import summary
    from traffic_gym.evaluation.scoring import score

    request = options.Request(config, fields)
    if run := _run_named(task):
        folder, name, stored = run
        request.fields = stored | request.fields
        chosen = request.task(name)
        policy = [*(policy or baselines.references(chosen)), f"agent={folder.absolute()}"]
    else:
        chosen = request.task(task)
    # Whatever a user's policy prints must not end up in the JSON.
    with redirect_stdout(sys.stderr):
        loaded = options.load_policies(policy, chosen)
        results = {name: score(chosen, one, episodes, seed) for name, one in loaded.items()}
    if json:
        print(json_text(summary(results)), end="")
    else:
        print_comparison(results)


def _run_named(text: str) -> tuple[Path, str, dict[str, Any]] | None:
    """The folder, task and fields of the run that `text` names, or None if it names a task."""
    module, _, after = text.partition(":")
    is_module = module.replace(".", "_").isidentifier() and not Path(text).exists()
    if is_module and after and RunFolder(Path(after)).holds_run:
        import_users_module(module, f"run {text}")
        text = after
    is_path = Path(text).is_dir() or ("/" in text and "traffic_gym/" not in text)
    if not is_path or text.lower() in map(str.lower, TASKS):
        return None
    run = RunFolder(Path(text)).read()
    try:
        return Path(text), stored_task_name(run["env"], run.get("module")), run["config"]
    except InputError:
        raise InputError(
            f"{text}: its task {run['env']} is not registered. Name the module that does so: "
            f"traffic-gym evaluate {run.get('module', 'MODULE')}:{text}"
        ) from None
