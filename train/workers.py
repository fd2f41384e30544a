"""Running training jobs elsewhere. A job goes out as plain data and comes back as file contents."""

import multiprocessing
import os
import tempfile
import threading
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

from traffic_gym.core.errors import InputError, require_extra
from traffic_gym.train.learner import Files
from traffic_gym.train.run_folder import RunFolder
from traffic_gym.train.training import Plan, carry_out

Plans = Mapping[str, dict[str, Any]]
Outcomes = Iterator[tuple[str, Files | BaseException]]
_CONNECT_SECONDS = 15
# SB3 seeds global generators, so two jobs on one worker's threads would disturb each other.
_ONE_AT_A_TIME = threading.Lock()


def run_job(stored: dict[str, Any], episodes: int) -> Files:
    """Train in a temporary folder, evaluate, and return the folder's files."""
    plan = Plan.from_dict(stored)
    with _ONE_AT_A_TIME, tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        carry_out(plan, RunFolder(folder), episodes)
        found = (path for path in folder.rglob("[!.]*") if path.is_file())
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in found}


def run_locally(plans: Plans, episodes: int, workers: int | None) -> Outcomes:
    # A batch system may allow fewer cores than the machine has.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    count = min(workers or cores or 1, len(plans))
    # Spawned, because torch's threads do not survive a fork.
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))
    others = set(multiprocessing.active_children())
    try:
        names = {pool.submit(run_job, plan, episodes): name for name, plan in plans.items()}
        for future in as_completed(names):
            yield names[future], future.exception() or future.result()
    except BaseException:  # On Ctrl-C or a full disk, do not sit out the running jobs.
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def run_on_cluster(plans: Plans, episodes: int, scheduler: str) -> Outcomes:
    """Dask runs a job again if its worker dies."""
    require_extra("cluster", "A sweep with a scheduler", "distributed")
    import distributed

    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler: cannot connect to {scheduler} ({error}).") from None
    with client:
        names = {client.submit(run_job, p, episodes, pure=False): n for n, p in plans.items()}
        for future in distributed.as_completed(names, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = error
            yield names[future], outcome
            future.release()
