"""traffic-gym train"""

import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from traffic_gym.cli import options
from traffic_gym.cli.display import print_comparison
from traffic_gym.core.errors import InputError, choose, whole_number
from traffic_gym.core.limits import MAX_ENVS
from traffic_gym.core.progress import progress_bar
from traffic_gym.engine.task.registry import task_name
from traffic_gym.storage import files


def command(
    task: options.TaskName,
    seed: Annotated[int | None, typer.Option(help="The training seed. [default: 0]")] = None,
    out: Annotated[Path | None, typer.Option(help="The run folder. [default: runs/TASK-N]")] = None,
    algorithm: options.Algorithm = None,
    steps: options.Steps = None,
    fields: options.Fields = None,
    settings: options.Settings = None,
    config: options.Config = None,
    start_from: options.StartFrom = None,
    episodes: options.Episodes = 200,
    units: options.Units = "cells",
    brief: options.Brief = False,
    resume: Annotated[bool, typer.Option("--resume", help="Continue the run in --out.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the run.")] = False,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Train an agent, then compare it with published, expert and tuned on unseen seeds."""
    from traffic_gym.cli.summary import Summary
    from traffic_gym.storage.run_folder import (
        CURVE_PICTURE_FILE,
        PICTURE_FILE,
        REPLAY_FILE,
        RunFolder,
    )
    from traffic_gym.train.runs.loop import pool_for, run_plan
    from traffic_gym.train.runs.plan import make_plan

    name = task_name(task)
    si = choose("--units", units, ("cells", "si")) == "si"
    whole_number("episodes", episodes, 1, MAX_ENVS)
    request = options.Request(config, fields, settings, algorithm=algorithm, steps=steps)
    if overwrite and out is None:
        raise InputError("--overwrite needs --out, to name the run to replace.")
    resumed = RunFolder(out or _run_path(name, max(_last_run_number(name), 1))) if resume else None
    with request.blaming_file():
        plan = make_plan(name, request.fields, request.recipe, seed, start_from, resumed)
    pool = pool_for(plan, workers, scheduler)
    if not resumed:
        plan.check_installed()
    folder = resumed or RunFolder(out or _claim_folder(name))
    try:
        with request.blaming_file(), progress_bar(f"Training {name}") as update:

            def show(done: int, total: int, best: float | None) -> None:
                update(done, total, "" if best is None else f"(best return {best:.1f})")

            results = run_plan(plan, folder, episodes, pool, resume, overwrite, show)
    except KeyboardInterrupt:
        if folder.holds_run:
            again = f'traffic-gym train {task} --out "{folder.path}" --resume'
            print(f"Interrupted. Continue with: {again}", file=sys.stderr)
        raise typer.Exit(130) from None
    if not brief:
        print_comparison(results, plan.task, units)
    summary = Summary.of_results(results, plan.task, "si" if si else "cells")
    summary.print(after_table=not brief)
    if "steps" in request.recipe:
        print(folder.rounding_note(), end="")
    print("", *summary.gains_of("agent"), sep="\n")
    if (replay := folder.path / REPLAY_FILE).exists():
        print(f"To watch the agent, open {replay} in a browser.")
    print(f"The run is in {folder.path}; see {PICTURE_FILE} and {CURVE_PICTURE_FILE} there.")


def _run_path(name: str, number: int) -> Path:
    return Path("runs", f"{name}-{number}")


def _last_run_number(name: str) -> int:
    endings = (path.name.removeprefix(f"{name}-") for path in Path("runs").glob(f"{name}-*"))
    return max((int(ending) for ending in endings if ending.isdecimal()), default=0)


def _claim_folder(name: str) -> Path:
    """Create the next runs/NAME-N. Concurrent commands never get the same folder."""
    files.prepare_folder(Path("runs"))
    while True:
        folder = _run_path(name, _last_run_number(name) + 1)
        with suppress(FileExistsError):
            folder.mkdir()
            return folder
