"""Running jobs in local worker processes or on a Dask cluster."""

import multiprocessing
import operator
import os
import pickle
import pkgutil
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from multiprocessing import resource_tracker, spawn
from queue import SimpleQueue
from types import ModuleType
from typing import Any

from traffic_gym.core.errors import InputError, require_extra, whole_number

Submit = Callable[..., Future[Any]]  # Starts a job, given the worker function's arguments.
_CONNECT_SECONDS = 15
_EXIT_SECONDS = 5
_SPAWN_LOCK = threading.Lock()
_IMPORTING_SCRIPT = threading.Event()
# Jobs set global random generators and warning filters, so a process must run only one at a time.
ONE_AT_A_TIME = threading.Lock()


class WorkerDiedError(Exception):
    """A worker process, or the cluster, ended before its job returned. The message says why."""


def checked_workers(workers: int | None, scheduler: str | None) -> int | None:
    if workers is not None and scheduler is not None:
        raise InputError("Choose one of workers (local processes) and scheduler (a Dask cluster).")
    return None if workers is None else whole_number("workers", workers, 1, 1024)


def cores() -> int:
    """Count the usable cores. A batch system may allow fewer than the machine has."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return allowed or 1


@contextmanager
def local_workers(function: Callable[..., Any], count: int, run_script: bool) -> Iterator[Submit]:
    """Start `count` processes that call `function`, and yield a function that submits a job.

    A process that dies fails only its own job. With `run_script`, each process first imports the
    user's script, which then needs a `__main__` guard. Leaving the block kills the processes, so
    that Ctrl-C or a full disk does not wait for running jobs.
    """
    if _IMPORTING_SCRIPT.is_set():
        raise InputError(
            "Each worker imports your script, so start them only under "
            '`if __name__ == "__main__":`.'
        )
    workers: list[_Worker] = []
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
            workers.append(_Worker(function, run_script))
            idle.put(workers[-1])
        yield lambda *arguments: threads.submit(call, *arguments)
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.close()
        threads.shutdown()


class _Worker:
    def __init__(self, function: Callable[..., Any], run_script: bool) -> None:
        self._function, self._run_script = function, run_script
        self._lock, self._closed = threading.Lock(), False
        self._start(hide_script=True)

    def _start(self, hide_script: bool) -> None:
        """Spawn the process. With `hide_script`, `_serve` imports the user's script in place of
        multiprocessing, so that it can report the script's errors."""
        context = multiprocessing.get_context("spawn")  # torch's threads do not survive a fork.
        self._pipe, child_pipe = context.Pipe()
        with child_pipe, _spawning():
            data = spawn.get_preparation_data("") if hide_script and self._run_script else {}
            script = {key: value for key, value in data.items() if key.startswith("init_main")}
            args = pickle.dumps(self._function), script, child_pipe
            self._process = context.Process(target=_serve, args=args)
            with _script_hidden() if hide_script else nullcontext():
                self._process.start()
        self._start_error: str | None = None  # None while starting, and "" after a good start.

    def call(self, arguments: tuple[Any, ...]) -> Any:
        with self._lock:
            # A restart must not swap out `__main__`: the main thread may be running its code.
            died = not self._closed and self._start_error == "" and not self._process.is_alive()
            if died and self._run_script:
                self._start(hide_script=False)
        try:
            if self._start_error is None:
                self._start_error = self._pipe.recv()
            if self._start_error:
                raise WorkerDiedError(f"The worker process could not start. {self._start_error}")
            self._pipe.send(arguments)
            return self._pipe.recv()
        except (EOFError, OSError):
            self._process.join(_EXIT_SECONDS)
            self._stop()
            self._start_error, status = "", self._process.exitcode or 0
            cause = f"it exited with status {status}" if status >= 0 else "killed, or out of memory"
            raise WorkerDiedError(f"The worker process died: {cause}.") from None

    def close(self) -> None:
        self._closed = True
        self._stop()

    def _stop(self) -> None:
        with self._lock:
            self._process.kill()
            self._process.join()


@contextmanager
def _spawning() -> Iterator[None]:
    """Use the "spawn" start method and block Ctrl-C while a process starts, then restore both.

    Starting a process would otherwise fix the parent's start method and pass it on, even if it is
    joblib's. The child inherits the blocked Ctrl-C, and is killed by the parent instead.
    """
    with _SPAWN_LOCK, ExitStack() as stack:
        previous = multiprocessing.get_start_method(allow_none=True)
        stack.callback(multiprocessing.set_start_method, previous, force=True)
        multiprocessing.set_start_method("spawn", force=True)
        # A daemon may have no children, lest they outlive it. Ours end with their parent.
        if (parent := multiprocessing.current_process()).daemon:
            stack.callback(setattr, parent, "daemon", True)
            parent.daemon = False
        if hasattr(signal, "pthread_sigmask"):
            resource_tracker.ensure_running()  # Starting the tracker later would unblock SIGINT.
            blocked = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, blocked)
        yield


@contextmanager
def _script_hidden() -> Iterator[None]:
    """Replace `__main__` with an empty module, or multiprocessing would run it in the child."""
    script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script


def _serve(pickled_function: bytes, script: dict[str, Any], pipe: Any) -> None:
    def end_with_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
    with suppress(EOFError, BrokenPipeError):
        try:
            _IMPORTING_SCRIPT.set()
            spawn.prepare(script)
            function = pickle.loads(pickled_function)
        except (Exception, SystemExit) as error:  # A script may raise anything.
            pipe.send(f"{type(error).__name__}: {error}")
            return
        _IMPORTING_SCRIPT.clear()
        pipe.send("")
        while True:
            result = function(*pipe.recv())
            for stream in filter(None, (sys.stdout, sys.stderr)):  # A killed process never flushes.
                stream.flush()
            pipe.send(result)


@contextmanager
def cluster_workers(function: Callable[..., Any], scheduler: str) -> Iterator["Cluster"]:
    """Connect to a Dask cluster whose workers call `function`. Dask reruns a dead worker's job."""
    require_extra("cluster", "A scheduler", "distributed")
    import distributed

    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler: cannot connect to {scheduler} ({error}).") from None
    with client:
        cluster = Cluster(client, function, scheduler)
        try:
            yield cluster
        finally:
            cluster.close()


class Cluster:
    """A Dask cluster, which starts a job when it is called with the job's arguments."""

    def __init__(self, client: Any, function: Callable[..., Any], scheduler: str) -> None:
        self._client, self._scheduler = client, scheduler
        # Send the function by name: the scheduler unpickles tasks, and may lack this package.
        name = f"{function.__module__}:{function.__name__}"
        self._function = client.submit(pkgutil.resolve_name, name, pure=False)
        self._executor = client.get_executor(pure=False)

    def __call__(self, *arguments: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            job = self._executor.submit(operator.call, self._function, *arguments)
        except Exception as error:
            job = Future()
            job.set_exception(error)
        job.add_done_callback(partial(_forward_outcome, future, self._client, self._scheduler))
        return future

    def workers(self) -> int:
        """Count the worker processes that are connected now."""
        try:
            return len(self._client.nthreads())
        except (OSError, AttributeError, RuntimeError):  # The next job reports a lost scheduler.
            return 0

    def close(self) -> None:
        self._executor.shutdown(wait=False)


def _forward_outcome(future: Future[Any], client: Any, scheduler: str, job: Future[Any]) -> None:
    """Copy a job's outcome to `future`. Dask cancels without a reason if the scheduler closes."""
    error = CancelledError() if job.cancelled() else job.exception()
    if error is None:
        future.set_result(job.result())
    elif client.status == "running" and not isinstance(error, CancelledError):
        future.set_exception(error)
    else:
        lost = f"The scheduler at {scheduler} has closed, or cannot be reached."
        future.set_exception(WorkerDiedError(lost))
