"""Sweeps: many training runs, on local processes or a Dask cluster. Workers need no shared disk."""

import json
import secrets
import shutil
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from hashlib import sha256
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from traffic_gym import configs
from traffic_gym.core.errors import InputError, whole_number
from traffic_gym.core.limits import MAX_ENVS, check_points, limited_list
from traffic_gym.core.settings import plain
from traffic_gym.core.workers import checked_workers
from traffic_gym.engine.task.cars import Scenery
from traffic_gym.engine.task.task import Task
from traffic_gym.envs.argument import EnvLike
from traffic_gym.evaluation import results
from traffic_gym.storage import files
from traffic_gym.storage.files import Files, read_toml
from traffic_gym.storage.run_folder import EVALUATION_FILE, RunFolder
from traffic_gym.storage.tables import csv_text
from traffic_gym.train.common.recipe import recipe_source
from traffic_gym.train.runs.changed_task import set_aside_if_outdated, warn_if_trained_on_other_code
from traffic_gym.train.runs.jobs import run_jobs, serialize_plan
from traffic_gym.train.runs.plan import Plan, make_plan

FORMAT = 1  # The format version of sweep.csv.
_RECIPE_PREFIX = "train."


@dataclass(frozen=True)
class Job:
    """One run of a sweep. Once it has ended, it has either `metrics` or an `error`."""

    name: str
    task: str
    seed: int
    varied: dict[str, Any]  # This job's value of each field or setting that the sweep varies.
    plan: dict[str, Any] = field(repr=False, compare=False)
    metrics: dict[str, dict[str, float]] = field(default_factory=dict, repr=False)
    error: str | None = None
    scenery: Scenery | None = field(default=None, repr=False, compare=False)  # For the units.


def sweep(
    tasks: EnvLike | Iterable[EnvLike],
    out: files.PathLike,
    seeds: Iterable[int] = (0,),
    vary: Mapping[str, Sequence[Any]] | None = None,
    *,
    fields: Mapping[str, Any] | None = None,
    recipe: Mapping[str, Any] | None = None,
    start_from: files.PathLike | None = None,
    episodes: int = 200,
    workers: int | None = None,
    scheduler: str | None = None,
    on_progress: Callable[[int, int], None] | None = None,
) -> list[Job]:
    """Train and evaluate every combination of task, seed and varied values, a folder each.

    Jobs already finished in `out` are kept, unless the code of a task of yours has changed. In a
    script, call this under `if __name__ == "__main__":`, because it starts processes.

    Args:
        tasks: Names, ids, or envs without wrappers.
        out: The folder for the runs and sweep.csv.
        seeds: Training seeds.
        vary: The values of each config field, or of "train." and a recipe setting.
        fields: Config fields for all jobs.
        recipe: Recipe settings for all jobs.
        start_from: As in `train`, for all jobs.
        episodes: The number of episodes in each closing evaluation.
        workers: Local processes; by default, one for each core.
        scheduler: A Dask scheduler's address, to use in place of local processes.
        on_progress: Called with the number of jobs that have ended, and the total.

    Example:
        jobs = sweep(["PaceCar"], "runs/sweep", range(3), {"cars": [14, 16]})
    """
    folder, episodes = files.user_path(out), whole_number("episodes", episodes, 1, MAX_ENVS)
    workers = checked_workers(workers, scheduler)
    names: Any = tasks if np.iterable(tasks) and not isinstance(tasks, str) else [tasks]
    seed_list, vary = limited_list("seeds", seeds), vary or {}
    fields, recipe = fields or {}, recipe or {}
    planned = list(_jobs(names, seed_list, vary, fields, recipe, start_from, episodes, folder))
    jobs, roads = {j.name: j for j, _ in planned}, {j.name: task for j, task in planned}
    if not jobs:
        raise InputError("A sweep needs at least one task and one seed.")
    files.prepare_folder(folder)
    for name in jobs:
        set_aside_if_outdated(folder / name, roads[name])
    ended = {n: _with_metrics(job, folder) for n, job in jobs.items() if (folder / n).exists()}
    pending = {name: job.plan for name, job in jobs.items() if name not in ended}
    if on_progress:
        on_progress(len(ended), len(jobs))
    with closing(run_jobs(pending, episodes, workers, scheduler)) as outcomes:
        for name, outcome in outcomes if pending else ():
            if isinstance(outcome, str):
                ended[name] = replace(jobs[name], error=outcome)
            else:
                _store(outcome, folder / name)
                warn_if_trained_on_other_code(folder / name, roads[name])
                ended[name] = _with_metrics(jobs[name], folder)
            if on_progress:
                on_progress(len(ended), len(jobs))
    done = [ended[name] for name in jobs]
    table = csv_text(map(_csv_row, done), FORMAT)
    files.write_files({folder / "sweep.csv": table}, essential=False)
    return done


def _jobs(
    tasks: Iterable[EnvLike],
    seeds: list[int],
    vary: Mapping[str, Sequence[Any]],
    fields: Mapping[str, Any],
    recipe: Mapping[str, Any],
    start_from: files.PathLike | None,
    episodes: int,
    folder: Path,
) -> Iterator[tuple[Job, Task[Any]]]:
    for name, options in vary.items():
        if isinstance(options, str) or not len(options):
            raise InputError(f"vary: give {name} a list of at least one value.")
        if name in fields or name in (_RECIPE_PREFIX + setting for setting in recipe):
            warnings.warn(f"{name} is varied, so its fixed value is not used.", stacklevel=3)
    check_points("vary", len(seeds) * prod(map(len, vary.values())))
    for task, values, seed in product(tasks, product(*vary.values()), seeds):
        varied = dict(zip(vary, map(plain, values), strict=True))
        config = {k: v for k, v in varied.items() if not k.startswith(_RECIPE_PREFIX)}
        settings = {k.removeprefix(_RECIPE_PREFIX): v for k, v in varied.items() if k not in config}
        plan = make_plan(task, {**fields, **config}, {**recipe, **settings}, seed, start_from)
        name = _job_name(plan, plan.as_dict(), episodes)
        former = _job_name(plan, former_plan(plan, {*recipe, *settings}), episodes)
        if not (folder / name).exists() and (folder / former).exists():
            name = former
            warnings.warn(
                f"Jobs that were finished with an earlier recipe for {plan.task.name} are kept. "
                "New jobs follow today's; each run.json has its settings.",
                stacklevel=3,
            )
        job = Job(name, plan.task.name, plan.seed, varied, serialize_plan(plan))
        yield replace(job, scenery=plan.task.scenery), plan.task


def _job_name(plan: Plan, stored: dict[str, Any], episodes: int) -> str:
    """Name a job's folder, by a digest of every setting: a rerun skips only identical jobs."""
    digest = sha256(json.dumps([stored, episodes], sort_keys=True).encode()).hexdigest()[:8]
    return f"{plan.task.name}-{plan.recipe.algorithm}-seed{plan.seed}-{digest}"


def former_plan(plan: Plan, asked: Collection[str]) -> dict[str, Any]:
    """Return `plan.as_dict()` as the task's earlier shipped recipe would have made it.

    A sweep thus recognises jobs finished under that recipe. `asked` names the user's settings.
    """
    source, stored = recipe_source(plan.task, plan.recipe.algorithm), plan.as_dict()
    changed, recipes = read_toml(configs.FOLDER / "former-recipes.toml"), configs.FOLDER / "recipes"
    former: Any = next((old for file, old in changed.items() if recipes / file == source), {})
    given = {*asked, "hidden", "imitation"} if plan.start else asked  # Given weights fix these.
    shipped = stored["recipe"].keys() - given
    stored["recipe"] |= {name: value for name, value in former.items() if name in shipped}
    return stored


def _with_metrics(job: Job, folder: Path) -> Job:
    RunFolder(folder / job.name).read()
    path = folder / job.name / EVALUATION_FILE
    policies = files.read_json(path, results.FORMAT, ["policies"])["policies"]
    if not isinstance(policies, dict) or "agent" not in policies:
        raise InputError(f"{path}: it holds no result for the agent. Remove its folder to rerun.")
    return replace(job, metrics=policies["agent"])


def _store(contents: Files, folder: Path) -> None:
    """Write a job's folder atomically, so that its presence means that the job finished."""
    staging = folder.with_name(f".{folder.name}.{secrets.token_hex(4)}.partial")
    try:
        files.write_files({staging / name: content for name, content in contents.items()})
        if not folder.exists():  # Another sweep may have finished the same job meanwhile.
            staging.rename(folder)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _csv_row(job: Job) -> dict[str, Any]:
    row = {"run": job.name, "task": job.task, "seed": job.seed, **job.varied}
    for metric, statistics in job.metrics.items():
        row |= {f"{metric}_{name}": value for name, value in statistics.items()}
    return row | {"error": job.error}
