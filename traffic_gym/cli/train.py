"""traffic-gym train"""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from traffic_gym.cli import options
from traffic_gym.cli.display import print_comparison, progress_bar
from traffic_gym.core.errors import InputError, whole_number
from traffic_gym.core.limits import MAX_ENVS
from traffic_gym.storage import files
from traffic_gym.tasks.base import Task
from traffic_gym.tasks.registry import make_task, task_name, with_fields


def command(
    task: options.TaskName,
    seed: Annotated[int | None, typer.Option(help="The training seed. [default: 0]")] = None,
    out: Annotated[Path | None, typer.Option(help="The run folder. [default: runs/TASK-N]")] = None,
    algorithm: options.Algorithm = None,
    steps: options.Steps = None,
    fields: options.Fields = None,
    settings: options.Settings = None,
    config: options.Config = None,
    episodes: options.Episodes = 200,
    resume: Annotated[bool, typer.Option("--resume", help="Continue the run in --out.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the run.")] = False,
) -> None:
    """Train an agent, then compare it with published and expert on unseen seeds."""
    from traffic_gym.train import train
    from traffic_gym.train.run_folder import RunFolder

    name = task_name(task)
    whole_number("episodes", episodes, 1, MAX_ENVS)
    request = options.Request(config, fields, settings, algorithm=algorithm, steps=steps)
    request.check_field_names(name)
    if overwrite and out is None:
        raise InputError("--overwrite needs --out, to name the run to replace.")
    folder = out or _default_folder(name, resume)
    try:
        with request.naming_file(), progress_bar(f"Training {name}") as update:

            def show(done: int, total: int, best: float | None) -> None:
                update(done, total, "" if best is None else f"(best return {best:.1f})")

            how: dict[str, Any] = {"resume": resume, "overwrite": overwrite, "on_progress": show}
            train(name, folder, request.recipe, seed, **how, **request.fields)
    except KeyboardInterrupt:
        if RunFolder(folder).holds_run:
            again = f'traffic-gym train {name} --out "{folder}" --resume'
            print(f"Interrupted. Continue with: {again}", file=sys.stderr)
        raise typer.Exit(130) from None
    _assess(make_task(name, RunFolder(folder).read()["config"]), folder, episodes)


def _default_folder(name: str, existing: bool) -> Path:
    """The highest runs/NAME-N in use, or the one after it."""
    endings = (path.name.rpartition("-")[2] for path in Path("runs").glob(f"{name}-*"))
    highest = max((int(ending) for ending in endings if ending.isdecimal()), default=0)
    return Path("runs", f"{name}-{max(highest, 1) if existing else highest + 1}")


def _assess(task: Task[Any], folder: Path, episodes: int) -> None:
    from traffic_gym.analysis.evaluation import evaluate, summary
    from traffic_gym.analysis.recording import record
    from traffic_gym.api.policies import load
    from traffic_gym.plots.canvas import png_bytes
    from traffic_gym.plots.diagram import comparison
    from traffic_gym.train.run_folder import EVALUATION_FILE, PICTURE_FILE

    policies = {**options.load_policies(None, task), "agent": load(folder, task)}
    results = {name: evaluate(task, policy, episodes, 0) for name, policy in policies.items()}
    print_comparison(results, "published")
    files.write_files({folder / EVALUATION_FILE: files.json_text(summary(results))})
    short = with_fields(task, {"horizon": options.pictured_steps(task)})
    traces = {name: record(short, policies[name], 0) for name in ("published", "agent")}
    files.write_files({folder / PICTURE_FILE: png_bytes(comparison(traces))})
    print(f"The run is in {folder}; see {folder / PICTURE_FILE}")
