"""Calling a function elsewhere: in local processes, or on a Dask cluster."""

import multiprocessing
import operator
import os
import pkgutil
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from queue import SimpleQueue
from types import ModuleType
from typing import Any

from traffic_gym.core.errors import InputError, require_extra, whole_number

Submit = Callable[..., Future[Any]]  # Takes the function's arguments.
_CONNECT_SECONDS = 15
# Jobs set global generators and warning filters, so two on one Dask worker's threads would clash.
ONE_AT_A_TIME = threading.Lock()


class WorkerDiedError(Exception):
    """The process ended before it answered."""


def checked_workers(workers: int | None, scheduler: str | None) -> int | None:
    if workers is not None and scheduler is not None:
        raise InputError("Choose one of workers (local processes) and scheduler (a Dask cluster).")
    return None if workers is None else whole_number("workers", workers, 1, 1024)


def cores() -> int:
    """A batch system may allow fewer than the machine has."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return allowed or 1


@contextmanager
def local_workers(function: Callable[..., Any], count: int, run_script: bool) -> Iterator[Submit]:
    """Processes that call `function`. One that dies fails only its own job.

    With `run_script`, each first imports the user's script, which then needs a `__main__` guard.
    Leaving does not wait for any job: Ctrl-C or a full disk must not sit them out.
    """
    crew: list[_Worker] = []
    idle: SimpleQueue[_Worker] = SimpleQueue()
    threads = ThreadPoolExecutor(count, "traffic_gym_worker")

    def call(*arguments: Any) -> Any:
        worker = idle.get()
        try:
            return worker.call(arguments)
        finally:
            idle.put(worker)

    try:
        for _ in range(count):
            crew.append(_Worker(function, run_script))
            idle.put(crew[-1])
        yield lambda *arguments: threads.submit(call, *arguments)
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        for worker in crew:
            worker.dismiss()
        threads.shutdown()


class _Worker:
    def __init__(self, function: Callable[..., Any], run_script: bool) -> None:
        self._function, self._run_script = function, run_script
        self._changing, self._dismissed = threading.Lock(), False
        self._start()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")  # torch's threads do not survive a fork.
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(self._function, theirs))
        with theirs, nullcontext() if self._run_script else _script_hidden():
            self._process.start()

    def call(self, arguments: tuple[Any, ...]) -> Any:
        with self._changing:
            # The script cannot be hidden again from this thread: its own code may be running.
            if self._run_script and not self._dismissed and not self._process.is_alive():
                self._start()
        try:
            self._pipe.send(arguments)
            return self._pipe.recv()
        except (EOFError, OSError):
            self._stop()
            raise WorkerDiedError("The worker process died: killed, or out of memory.") from None

    def dismiss(self) -> None:
        self._dismissed = True
        self._stop()

    def _stop(self) -> None:
        with self._changing:
            self._process.kill()
            self._process.join()


@contextmanager
def _script_hidden() -> Iterator[None]:
    """multiprocessing has a new process run whatever it finds as `__main__`."""
    script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script


def _serve(function: Callable[..., Any], pipe: Any) -> None:
    def end_with_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    with suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
        while True:
            answer = function(*pipe.recv())
            for stream in filter(None, (sys.stdout, sys.stderr)):  # It will end by being killed.
                stream.flush()
            pipe.send(answer)


@contextmanager
def cluster_workers(function: Callable[..., Any], scheduler: str) -> Iterator[Submit]:
    """The workers of a Dask cluster, which runs a job again if its worker dies."""
    require_extra("cluster", "A scheduler", "distributed")
    import distributed

    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler: cannot connect to {scheduler} ({error}).") from None
    with client:
        # The scheduler unpickles every task, and may lack this package: workers look it up.
        name = f"{function.__module__}:{function.__name__}"
        found = client.submit(pkgutil.resolve_name, name, pure=False)
        executor = client.get_executor(pure=False)
        try:
            yield lambda *arguments: executor.submit(operator.call, found, *arguments)
        finally:
            executor.shutdown(wait=False)
