"""Running a sweep's jobs on workers. A job goes out as plain data, and returns its files."""

import pickle
import tempfile
from collections.abc import Generator, Mapping
from concurrent.futures import as_completed
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from traffic_gym.core.job_pool import JobPool
from traffic_gym.core.user_modules import import_users_module
from traffic_gym.core.workers import (
    ONE_AT_A_TIME,
    Submit,
    WorkerDiedError,
    cluster_workers,
    cores,
    local_workers,
)
from traffic_gym.engine.task.config import all_fields
from traffic_gym.envs.ids import register_entry
from traffic_gym.storage.files import Files
from traffic_gym.storage.run_folder import RunFolder
from traffic_gym.train.runs.loop import run_plan
from traffic_gym.train.runs.plan import Plan
from traffic_gym.train.runs.start import Start

Jobs = Mapping[str, dict[str, Any]]  # By name.
Outcomes = Generator[tuple[str, Files | str], None, None]  # A job's name, and its files or error.


def serialize_plan(plan: Plan) -> dict[str, Any]:
    """Serialise a plan, with the task's registration for a worker that lacks it."""
    return {
        **plan.as_dict(),
        "fields": pickle.dumps(all_fields(plan.task.config)),  # With any recorded leader speeds.
        "entry": pickle.dumps(plan.task.entry),
        "weights": plan.start and plan.start.weights,
    }


def run_jobs(jobs: Jobs, episodes: int, workers: int | None, scheduler: str | None) -> Outcomes:
    """Run the jobs on local processes or a Dask cluster, and yield each outcome as it ends."""
    pool: AbstractContextManager[Submit]
    if scheduler:
        pool = cluster_workers(run_job, scheduler)
    else:
        pool = local_workers(run_job, min(workers or cores(), len(jobs)), run_script=True)
    with pool as submit:
        names = {submit(job, episodes): name for name, job in jobs.items()}
        for future in as_completed(names):
            name = names.pop(future)
            try:
                outcome = future.result()
            except ModuleNotFoundError as error:
                outcome = f"{_error_text(error)}. Install it on every Dask worker."
            except Exception as error:
                outcome = _error_text(error)
            yield name, outcome


def run_job(job: dict[str, Any], episodes: int) -> Files | str:
    """Train and evaluate in a temporary folder, and return the folder's files."""
    try:
        with ONE_AT_A_TIME, tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary)
            if module := job.get("module"):
                import_users_module(module, f"the worker needs {module}")
            # Always register the task: the worker may hold an older version from an earlier sweep.
            register_entry(pickle.loads(job["entry"]))
            start = job["weights"] and Start(job["start_from"]["source"], job["weights"])
            plan = Plan.from_dict({**job, "config": pickle.loads(job["fields"])}, start)
            one_core = JobPool(workers=1)  # The sweep's other jobs have the other cores.
            run_plan(plan, RunFolder(folder), episodes, one_core)
            paths = (path for path in folder.rglob("[!.]*") if path.is_file())
            return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
    except Exception as error:  # Returned as text, which every process can unpickle.
        return _error_text(error)


def _error_text(error: BaseException) -> str:
    if isinstance(error, WorkerDiedError):
        return f"{error} Run the sweep again to repeat this job."
    return f"{type(error).__name__}: {error}"
