"""Running training jobs elsewhere. A job goes out as plain data and comes back as file contents."""

import multiprocessing
import operator
import os
import pickle
import pkgutil
import tempfile
import threading
from collections import deque
from collections.abc import Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

from traffic_gym.core.errors import InputError, require_extra
from traffic_gym.core.importing import import_users_module
from traffic_gym.envs.ids import adopt
from traffic_gym.storage.files import Files
from traffic_gym.storage.run_folder import RunFolder
from traffic_gym.train.plan import Plan
from traffic_gym.train.start import Start
from traffic_gym.train.training import carry_out

Plans = Mapping[str, dict[str, Any]]
Outcomes = Iterator[tuple[str, Files | str]]  # A job's files, or what went wrong.
_CONNECT_SECONDS = 15
_DIED = "Its worker process died: killed, or out of memory. Run the sweep again to repeat it."
# SB3 seeds global generators, so two jobs on one worker's threads would disturb each other.
_ONE_AT_A_TIME = threading.Lock()


def job_of(plan: Plan) -> dict[str, Any]:
    """A plan as plain data, with the task's registration for a worker that lacks it."""
    return {
        **plan.as_dict(),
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
        with _ONE_AT_A_TIME, tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary)
            _register_task(stored)
            start = stored["weights"] and Start(stored["start_from"]["source"], stored["weights"])
            carry_out(Plan.from_dict(stored, start), RunFolder(folder), episodes)
            found = (path for path in folder.rglob("[!.]*") if path.is_file())
            return {path.relative_to(folder).as_posix(): path.read_bytes() for path in found}
    except Exception as error:  # As text, which every process on the way back can read.
        return _in_words(error)


def _in_words(error: BaseException) -> str:
    return _DIED if isinstance(error, BrokenProcessPool) else f"{type(error).__name__}: {error}"


class _Worker:
    """One process in a pool of its own, since a pool fails all its jobs when a process dies."""

    def __init__(self) -> None:
        self._open()

    def _open(self) -> None:
        # Spawned, because torch's threads do not survive a fork.
        self.pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _end_with_parent)

    def submit(self, plan: dict[str, Any], episodes: int) -> Future[Files | str]:
        try:
            return self.pool.submit(run_job, plan, episodes)
        except BrokenProcessPool:
            self.pool.shutdown()
            self._open()
            return self.pool.submit(run_job, plan, episodes)


def _end_with_parent() -> None:
    def watch() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def run_locally(plans: Plans, episodes: int, workers: int | None) -> Outcomes:
    # A batch system may allow fewer cores than the machine has.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    crew = [_Worker() for _ in range(min(workers or cores or 1, len(plans)))]
    waiting, others = deque(plans), set(multiprocessing.active_children())
    running: dict[Future[Files | str], tuple[str, _Worker]] = {}

    def employ(worker: _Worker) -> None:
        if waiting:
            name = waiting.popleft()
            running[worker.submit(plans[name], episodes)] = name, worker

    try:
        for worker in crew:
            employ(worker)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                name, worker = running.pop(future)
                employ(worker)
                error = future.exception()
                yield name, _in_words(error) if error else future.result()
    except BaseException:  # On Ctrl-C or a full disk, do not sit out the running jobs.
        for process in set(multiprocessing.active_children()) - others:
            process.terminate()
        raise
    finally:
        for worker in crew:
            worker.pool.shutdown(cancel_futures=True)


def run_on_cluster(plans: Plans, episodes: int, scheduler: str) -> Outcomes:
    """Dask runs a job again if its worker dies."""
    require_extra("cluster", "A sweep with a scheduler", "distributed")
    import distributed

    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler: cannot connect to {scheduler} ({error}).") from None
    with client:
        # The scheduler unpickles every task, and may lack this package: workers look the job up.
        job = client.submit(pkgutil.resolve_name, f"{__name__}:run_job", pure=False)
        names = {
            client.submit(operator.call, job, plan, episodes, pure=False): name
            for name, plan in plans.items()
        }
        for future in distributed.as_completed(names, loop=client.loop):
            try:
                outcome = future.result()
            except ModuleNotFoundError as error:
                outcome = f"{_in_words(error)}. Install it on every Dask worker."
            except Exception as error:
                outcome = _in_words(error)
            yield names[future], outcome
            future.release()
