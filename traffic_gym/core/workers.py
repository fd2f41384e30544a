"""Calling a function elsewhere: in local processes, or on a Dask cluster."""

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

Submit = Callable[..., Future[Any]]  # Takes the function's arguments.
_CONNECT_SECONDS, _EXIT_SECONDS = 15, 5
_STARTING, _IMPORTING_SCRIPT = threading.Lock(), threading.Event()
# Jobs set global generators and warning filters, so two on one Dask worker's threads would clash.
ONE_AT_A_TIME = threading.Lock()


class WorkerDiedError(Exception):
    """The process, or the cluster, ended before it answered. The message says why."""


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
    if _IMPORTING_SCRIPT.is_set():
        raise InputError(
            "Each worker imports your script, so start them only under "
            '`if __name__ == "__main__":`.'
        )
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
        self._start(hide_script=True)

    def _start(self, hide_script: bool) -> None:
        """A hidden script is imported by `_serve`, which can say why that failed."""
        context = multiprocessing.get_context("spawn")  # torch's threads do not survive a fork.
        self._pipe, theirs = context.Pipe()
        with theirs, _spawning():
            asked = spawn.get_preparation_data("") if hide_script and self._run_script else {}
            script = {key: value for key, value in asked.items() if key.startswith("init_main")}
            work = pickle.dumps(self._function), script, theirs
            self._process = context.Process(target=_serve, args=work)
            with _script_hidden() if hide_script else nullcontext():
                self._process.start()
        self._trouble: str | None = None  # Why it could not start. It is "" once it has.

    def call(self, arguments: tuple[Any, ...]) -> Any:
        with self._changing:
            # The script cannot be hidden again from this thread: its own code may be running.
            died = not self._dismissed and self._trouble == "" and not self._process.is_alive()
            if died and self._run_script:
                self._start(hide_script=False)
        try:
            if self._trouble is None:
                self._trouble = self._pipe.recv()
            if self._trouble:
                raise WorkerDiedError(f"The worker process could not start. {self._trouble}")
            self._pipe.send(arguments)
            return self._pipe.recv()
        except (EOFError, OSError):
            self._process.join(_EXIT_SECONDS)
            self._stop()
            self._trouble, status = "", self._process.exitcode or 0
            cause = f"it exited with status {status}" if status >= 0 else "killed, or out of memory"
            raise WorkerDiedError(f"The worker process died: {cause}.") from None

    def dismiss(self) -> None:
        self._dismissed = True
        self._stop()

    def _stop(self) -> None:
        with self._changing:
            self._process.kill()
            self._process.join()


@contextmanager
def _spawning() -> Iterator[None]:
    """Starting a process would fix this one's start method, and hand it on, even if it is joblib's.

    The new process also inherits that Ctrl-C is blocked: it is ended from here instead.
    """
    with _STARTING, ExitStack() as stack:
        usual = multiprocessing.get_start_method(allow_none=True)
        stack.callback(multiprocessing.set_start_method, usual, force=True)
        multiprocessing.set_start_method("spawn", force=True)
        if hasattr(signal, "pthread_sigmask"):
            resource_tracker.ensure_running()  # Starting it would lift the block.
            blocked = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, blocked)
        yield


@contextmanager
def _script_hidden() -> Iterator[None]:
    """multiprocessing has a new process run whatever it finds as `__main__`."""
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

        def submit(*arguments: Any) -> Future[Any]:
            answer: Future[Any] = Future()
            try:
                job = executor.submit(operator.call, found, *arguments)
            except Exception as error:
                job = Future()
                job.set_exception(error)
            job.add_done_callback(partial(_pass_on, answer, client, scheduler))
            return answer

        try:
            yield submit
        finally:
            executor.shutdown(wait=False)


def _pass_on(answer: Future[Any], client: Any, scheduler: str, job: Future[Any]) -> None:
    """Dask cancels the jobs of a scheduler that closes, and gives no reason."""
    error = CancelledError() if job.cancelled() else job.exception()
    if error is None:
        answer.set_result(job.result())
    elif client.status == "running" and not isinstance(error, CancelledError):
        answer.set_exception(error)
    else:
        lost = f"The scheduler at {scheduler} has closed, or cannot be reached."
        answer.set_exception(WorkerDiedError(lost))
