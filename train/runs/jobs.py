"""Running training jobs elsewhere. A job goes out as plain data and comes back as file contents."""

import pickle
import tempfile
from collections.abc import Generator, Mapping
from concurrent.futures import as_completed
from pathlib import Path
from typing import Any

from traffic_gym.core.user_modules import import_users_module
from traffic_gym.core.workers import (
    ONE_AT_A_TIME,
    WorkerDiedError,
    cluster_workers,
    cores,
    local_workers,
)
from traffic_gym.engine.task.config import all_fields
from traffic_gym.envs.ids import adopt
from traffic_gym.storage.files import Files
from traffic_gym.storage.run_folder import RunFolder
from traffic_gym.train.runs.loop import carry_out
from traffic_gym.train.runs.plan import Plan
from traffic_gym.train.runs.start import Start

Plans = Mapping[str, dict[str, Any]]
Outcomes = Generator[tuple[str, Files | str], None, None]  # A job's files, or what went wrong.


def job_of(plan: Plan) -> dict[str, Any]:
    """A plan as plain data, with the task's registration for a worker that lacks it."""
    return {
        **plan.as_dict(),
        "fields": pickle.dumps(all_fields(plan.task.config)),  # With a drive's own numbers.
        "entry": pickle.dumps(plan.task.entry),
        "weights": plan.start and plan.start.weights,
    }


def _register_task(job: dict[str, Any]) -> None:
    if module := job.get("module"):
        import_users_module(module, f"the worker needs {module}")
    adopt(pickle.loads(job["entry"]))  # Even if it is known: it may date from an earlier sweep.


def run_job(stored: dict[str, Any], episodes: int) -> Files | str:
    """Train and evaluate in a temporary folder, and return the folder's files."""
    try:
        with ONE_AT_A_TIME, tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary)
            _register_task(stored)
            start = stored["weights"] and Start(stored["start_from"]["source"], stored["weights"])
            plan = Plan.from_dict({**stored, "config": pickle.loads(stored["fields"])}, start)
            carry_out(plan, RunFolder(folder), episodes)
            found = (path for path in folder.rglob("[!.]*") if path.is_file())
            return {path.relative_to(folder).as_posix(): path.read_bytes() for path in found}
    except Exception as error:  # As text, which every process on the way back can read.
        return _in_words(error)


def _in_words(error: BaseException) -> str:
    if isinstance(error, WorkerDiedError):
        return f"{error} Run the sweep again to repeat this job."
    return f"{type(error).__name__}: {error}"


def run_jobs(plans: Plans, episodes: int, workers: int | None, scheduler: str | None) -> Outcomes:
    """Each job's outcome, as it ends."""
    if scheduler:
        crew = cluster_workers(run_job, scheduler)
    else:
        crew = local_workers(run_job, min(workers or cores(), len(plans)), run_script=True)
    with crew as submit:
        names = {submit(plan, episodes): name for name, plan in plans.items()}
        for future in as_completed(names):
            name = names.pop(future)
            try:
                outcome = future.result()
            except ModuleNotFoundError as error:
                outcome = f"{_in_words(error)}. Install it on every Dask worker."
            except Exception as error:
                outcome = _in_words(error)
            yield name, outcome
