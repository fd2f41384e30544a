"""Sharing many short rounds of jobs, such as a search's generations, with worker processes.

Jobs are pure functions of their arguments, so a result does not depend on where it was computed.
Whatever fails on a worker is done again in this process.
"""

import multiprocessing
import pickle
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack
from functools import cache
from typing import Any, Self, TypeVar

import cloudpickle
from threadpoolctl import ThreadpoolController

from traffic_gym.core.version import __version__
from traffic_gym.core.workers import (
    ONE_AT_A_TIME,
    Cluster,
    Submit,
    WorkerDiedError,
    checked_workers,
    cluster_workers,
    cores,
    local_workers,
)

Result = TypeVar("Result")
Job = tuple[Any, ...]  # A function's arguments.

_SECONDS_ALONE = 2.0  # Of jobs, before workers start unasked. Starting one takes about as long.
_MAX_RESTARTS = 3


class JobPool:
    """Runs jobs in this process and in local workers, or on a Dask cluster. Use it with `with`.

    `workers` counts this process too. Without it or a `scheduler`, long work takes every core,
    unless it runs a user's code, or this process is itself a worker of some pool.
    """

    def __init__(
        self, workers: int | None = 1, scheduler: str | None = None, users_code: bool = False
    ) -> None:
        workers = checked_workers(workers, scheduler)
        stays_here = users_code or multiprocessing.parent_process() is not None
        self._limit = workers or (1 if stays_here else cores())
        self._seconds_alone = 0.0 if workers else _SECONDS_ALONE
        self._is_asked, self._scheduler = bool(workers), scheduler
        self._stack, self._restarts = ExitStack(), 0
        self._submit: Submit | None = None
        self._processes = self._most_jobs = 1

    def __enter__(self) -> Self:
        if self._scheduler is not None:
            self._submit = self._stack.enter_context(cluster_workers(run_pickled, self._scheduler))
        return self

    def __exit__(self, *error: object) -> None:
        self._stop_workers()

    def slices(self, items: int, least: int, jobs: int = 1, parts: int = 1) -> list[slice]:
        """Split one of a round's `jobs`, into at least `parts`, and so that all processes work.

        The job's `items` are cut at multiples of `least`.
        """
        groups = -(-items // least)
        self._most_jobs = max(self._most_jobs, groups * jobs)
        processes = self._submit.workers() if isinstance(self._submit, Cluster) else self._wanted()
        parts = max(min(max(-(-processes // jobs), parts), groups), 1)
        ends = [min(groups * part // parts * least, items) for part in range(parts + 1)]
        return [slice(*ends[part : part + 2]) for part in range(parts)]

    def map(self, function: Callable[..., Result], jobs: Sequence[Job]) -> Iterator[Result]:
        """Yield `function(*job)` for each job, in order. They also start in that order."""
        self._most_jobs = max(self._most_jobs, len(jobs))
        sent = self._send(function, jobs)
        done: dict[int, Result] = {}
        untried = iter(range(len(jobs)))
        for index, job in enumerate(jobs):
            # While waiting for this job, do here the next ones that no worker has begun.
            while index not in done and not (index in sent and sent[index].done()):
                if (other := next(untried, None)) is None:
                    break
                if other not in sent or (self._scheduler is None and sent[other].cancel()):
                    started = time.perf_counter()
                    done[other] = function(*jobs[other])
                    self._seconds_alone -= time.perf_counter() - started
            yield done.pop(index) if index in done else self._collect(sent[index], function, job)

    def _wanted(self) -> int:
        """The number of local processes that should work now."""
        return min(self._limit, self._most_jobs) if self._seconds_alone <= 0 else 1

    def _send(self, function: Callable[..., Any], jobs: Sequence[Job]) -> dict[int, Future[Any]]:
        is_local = self._scheduler is None
        if is_local and (len(jobs) < 2 or self._wanted() == 1):
            return {}
        try:
            # Locally, this process takes the first job.
            numbers = range(is_local, len(jobs))
            payloads = {index: cloudpickle.dumps((function, jobs[index])) for index in numbers}
            if is_local and self._processes < self._wanted():
                self._start_workers(self._wanted(), payloads[1])
        except Exception as error:  # Pickling can raise anything.
            self._go_on_alone(f"{type(error).__name__}: {error}")
            return {}
        assert self._submit is not None
        return {index: self._submit(payload, __version__) for index, payload in payloads.items()}

    def _start_workers(self, processes: int, sample: bytes) -> None:
        self._stop_workers()
        workers = local_workers(run_pickled, processes - 1, run_script=False)
        self._submit, self._processes = self._stack.enter_context(workers), processes
        # Each loads its kernels on a job whose result nobody waits for.
        for _ in range(0 if self._is_asked else processes - 1):
            self._submit(sample, __version__)

    def _stop_workers(self) -> None:
        self._stack.close()
        self._submit, self._processes = None, 1

    def _collect(self, sent: Future[Any], function: Callable[..., Result], job: Job) -> Result:
        try:
            result, raised = unpickle_answer(sent.result())
        except Exception as error:
            result, raised = function(*job), []  # A faulty job raises its own error here.
            self._recover(error)
        for category, message in raised:
            warnings.warn(message, category, stacklevel=1)
        return result

    def _recover(self, failure: Exception) -> None:
        is_local = self._scheduler is None
        if is_local and self._processes == 1:
            return  # Another job of this round has already reported the failure.
        if is_local and isinstance(failure, WorkerDiedError) and self._restarts < _MAX_RESTARTS:
            self._restarts, self._processes = self._restarts + 1, 1  # The next round starts anew.
            warnings.warn(f"{failure} Its share was done here instead.", stacklevel=1)
        else:
            self._go_on_alone(str(failure))

    def _go_on_alone(self, cause: str) -> None:
        self._limit, self._processes, self._scheduler = 1, 1, None
        self._submit = None
        warnings.warn(f"The workers failed, so this goes on on one core. {cause}", stacklevel=1)


def run_pickled(payload: bytes, version: str) -> bytes | str:
    """In a worker, make a pickled call. Return its pickled result and warnings, or an error."""
    if version != __version__:
        return f"It has traffic_gym {__version__}, not {version}."
    try:
        with ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
            function, arguments = pickle.loads(payload)
            warnings.simplefilter("always")
            with one_blas_thread():
                result = function(*arguments)
        raised = dict.fromkeys((one.category, str(one.message)) for one in caught)
        return cloudpickle.dumps((result, list(raised)))
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def unpickle_answer(answer: bytes | str) -> tuple[Any, list[tuple[type[Warning], str]]]:
    """Return the result and the warnings in an answer of `run_pickled`, or raise its error."""
    if isinstance(answer, str):
        raise RuntimeError(answer)
    return pickle.loads(answer)


def one_blas_thread() -> Any:
    """Limit BLAS to one thread: on small networks, more only take other processes' cores."""
    return _libraries().limit(limits=1, user_api="blas")


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()  # Finding the libraries takes as long as a small job.
