"""Running many evaluations (trials) in parallel, with the same results as in one process.

Every policy is built in this process and pickled with its task, so workers need no shared disk.
"""

import multiprocessing
import pickle
import random
import sys
import time
import warnings
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from hashlib import sha256
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np

from traffic_gym.baselines.tuned_rule import TunedRule
from traffic_gym.core import workers as pools
from traffic_gym.core.job_pool import one_blas_thread, run_pickled, unpickle_answer
from traffic_gym.core.version import __version__
from traffic_gym.engine.batch.batch import Options
from traffic_gym.engine.policy import Policy
from traffic_gym.engine.task.task import Task
from traffic_gym.envs.argument import EnvArgument
from traffic_gym.evaluation.results import Evaluation
from traffic_gym.evaluation.scores import score
from traffic_gym.policies.agent import Agent

# By default, a worker is started for every _SECONDS_PER_WORKER of estimated remaining work.
_SECONDS_PER_WORKER = 3.0
_MIN_SAMPLE_SECONDS = 0.25  # Trials are timed for this long before that estimate is trusted.


@dataclass(frozen=True, eq=False)
class Trial:
    """One policy's episodes on one road."""

    on: EnvArgument  # The task, and any env that the user gave.
    make: Callable[[], Any]  # Builds the policy.
    episodes: int
    seed: int
    detailed: bool = True  # Whether to compute the metrics of single cars' trajectories.
    options: Options = None
    users_code: object = None  # The source of the policy, unless that is a baseline or weights.
    ignored: tuple[type[Warning], ...] = ()

    @property
    def owner(self) -> tuple[int, int] | None:
        """A key shared by the trials that run the same user code, or None without such code."""
        entry = self.on.task.entry
        if self.users_code is None and not entry.has_users_code:
            return None
        return id(self.users_code), id(entry)

    def run(self, policy: Any) -> Evaluation:
        with ExitStack() as stack:
            for category in self.ignored:
                stack.enter_context(warnings.catch_warnings(action="ignore", category=category))
            return score(self.on, policy, self.episodes, self.seed, self.detailed, self.options)


def run_trials(
    trials: Sequence[Trial], workers: int | None = None, scheduler: str | None = None
) -> Generator[Evaluation | Exception, None, None]:
    """Yield each trial's result or error, in order. Close the generator to stop the workers.

    `workers` counts this process too. Without it or a `scheduler`, user code runs only locally.
    """
    workers = pools.checked_workers(workers, scheduler)
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        schedule = _Scheduler(trials, workers, scheduler, stack)
        yield from map(schedule.outcome, range(len(trials)))


class _Scheduler:
    """Shares trials between this process and the workers, which it starts when they pay off."""

    def __init__(
        self, trials: Sequence[Trial], workers: int | None, scheduler: str | None, stack: ExitStack
    ) -> None:
        self._trials, self._address, self._stack = trials, scheduler, stack
        may_start = not multiprocessing.current_process().daemon
        self._max_workers = min(workers or pools.cores(), len(trials)) - 1 if may_start else 0
        # Whether the user asked for workers. Otherwise they start only if they pay off.
        self._requested = scheduler is not None or (workers is not None and self._max_workers > 0)
        self._waiting = dict.fromkeys(range(len(trials)))  # An ordered set.
        self._without_users_code = {index for index in self._waiting if self._can_send(index, None)}
        self._outcomes: dict[int, Evaluation | Exception] = {}
        self._sent: dict[int, tuple[Future[Any], bytes]] = {}
        self._checked_owners: set[object] = {None}  # Those whose first trial has been run.
        self._trial_seconds: list[float] = []
        self._submit: pools.Submit | None = None
        self._has_warned = False
        if self._requested:
            self._start_workers(self._max_workers)

    def outcome(self, index: int) -> Evaluation | Exception:
        while index not in self._outcomes:
            if index in self._sent and (self._sent[index][0].done() or not self._waiting):
                self._finish(index, self._collect)
            else:
                self._claim(next(iter(self._waiting)))
        return self._outcomes.pop(index)

    def _finish(self, index: int, run: Callable[[int], Evaluation]) -> None:
        try:
            self._outcomes[index] = run(index)
        except Exception as error:  # A user's policy may raise anything.
            self._outcomes[index] = error
        self._waiting.pop(index, None)

    def _claim(self, index: int) -> None:
        """Run a trial in this process, unless a worker has already begun it."""
        del self._waiting[index]
        self._without_users_code.discard(index)
        if index not in self._sent:
            started = time.perf_counter()
            self._finish(index, self._run_locally)
            self._trial_seconds.append(time.perf_counter() - started)
            if self._submit is None and self._max_workers > 0 and (count := self._useful_workers()):
                try:
                    self._start_workers(count)
                except (OSError, RuntimeError):  # If no process can start, go on without workers.
                    self._max_workers = 0
        elif self._address is None and self._sent[index][0].cancel():
            self._finish(index, self._run_sent_copy)

    def _useful_workers(self) -> int:
        timings = self._trial_seconds[1:]  # The first trial also loads the kernels.
        left = len(self._without_users_code)
        if sum(timings) < _MIN_SAMPLE_SECONDS or left < 2:
            return 0
        seconds_left = left * sum(timings) / len(timings)
        return min(int(seconds_left / _SECONDS_PER_WORKER), self._max_workers, left - 1)

    def _can_send(self, index: int, owner: object) -> bool:
        trial = self._trials[index]
        return trial.owner == owner and not trial.on.layers and trial.on.hold == 1

    def _start_workers(self, count: int) -> None:
        enter = self._stack.enter_context
        if self._address is not None:
            self._submit = enter(pools.cluster_workers(run_pickled, self._address))
        else:
            self._submit = enter(pools.local_workers(run_pickled, count, run_script=False))
        self._send(None)

    def _run_locally(self, index: int) -> Evaluation:
        """Run a trial in this process.

        The first trial of a user's code shows whether that code keeps state. If it keeps none,
        its other trials are sent to the workers.
        """
        trial = self._trials[index]
        policy = trial.make()
        if not self._requested or trial.owner in self._checked_owners:
            return trial.run(policy)
        self._checked_owners.add(trial.owner)
        before = _state_digest(policy, trial.on.task)
        result = trial.run(policy)
        if before is not None and before == _state_digest(policy, trial.on.task):
            self._send(trial.owner)
        return result

    def _send(self, owner: object) -> None:
        assert self._submit is not None
        for index in [index for index in self._waiting if self._can_send(index, owner)]:
            trial = self._trials[index]
            try:
                policy = trial.make()
                bare = replace(trial, on=EnvArgument(trial.on.task), make=list, users_code=None)
                payload = cloudpickle.dumps((_run_in_worker, (bare, policy)))
            except Exception:  # The trial will run in this process instead.
                continue
            self._sent[index] = self._submit(payload, __version__), payload

    def _run_sent_copy(self, index: int) -> Evaluation:
        trial = self._trials[index]
        _, payload = self._sent.pop(index)
        try:
            _, (_, policy) = pickle.loads(payload)
        except Exception:
            policy = trial.make()
        return trial.run(policy)

    def _collect(self, index: int) -> Evaluation:
        future, _ = self._sent[index]
        try:
            result, warned = unpickle_answer(future.result())
        except Exception as error:
            result = self._run_sent_copy(index)  # If the policy is at fault, this raises its error.
            if not self._has_warned:
                self._has_warned = True
                message = f"A worker failed, so its case was played here: {error}"
                warnings.warn(message, stacklevel=1)
            return result
        del self._sent[index]
        for category, message in warned:
            warnings.warn(message, category, stacklevel=1)
        return replace(result, config=self._trials[index].on.task.config)


def _run_in_worker(trial: Trial, policy: Any) -> Evaluation:
    result: Any = trial.run(policy)
    return replace(result, config=None)  # The config may hold whole drives.


def _state_digest(policy: Any, task: Task[Any]) -> bytes | None:
    """Hash the policy, the task, their modules' globals and the RNGs. None if unpicklable."""
    inner_policy = policy.policy if isinstance(policy, Agent) else policy
    if isinstance(inner_policy, TunedRule):  # Only its function is the user's.
        inner_policy = inner_policy._rule
    parts = [inner_policy, *(part for change in task.entry.changes for part in change.functions)]
    generators = [random.getstate(), np.random.get_state()]  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        generators.append(torch.get_rng_state().numpy())
    users_policy = None if isinstance(inner_policy, Policy) else policy
    try:
        digest = sha256(cloudpickle.dumps((users_policy, task, generators)))
    except Exception:  # Pickling can raise anything.
        return None
    # cloudpickle covers the globals of the main script, but not those of imported modules.
    for module in sorted({str(getattr(part, "__module__", "")) for part in parts} - {"__main__"}):
        for name, value in list(getattr(sys.modules.get(module), "__dict__", {}).items()):
            if not name.startswith("__") and not isinstance(value, ModuleType):
                with suppress(Exception):
                    digest.update(cloudpickle.dumps(value))
    return digest.digest()
