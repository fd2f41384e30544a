"""Many evaluations, shared between this process and workers, with the numbers of this one alone.

Every policy is made here. A worker gets it pickled with its task, so it needs no shared disk.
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
from functools import cache
from hashlib import sha256
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np
from threadpoolctl import ThreadpoolController

from traffic_gym.baselines.tuned_rule import TunedRule
from traffic_gym.core import workers as elsewhere
from traffic_gym.core.version import __version__
from traffic_gym.engine.batch.batch import Options
from traffic_gym.engine.policy import Policy
from traffic_gym.engine.task.task import Task
from traffic_gym.envs.argument import EnvArgument
from traffic_gym.evaluation.results import Evaluation
from traffic_gym.evaluation.scores import score
from traffic_gym.policies.agent import Agent

# Unasked, a worker is started for each so many seconds of work that seem to be left.
_WORTH_SECONDS = 3.0
_LEAST_SAMPLE_SECONDS = 0.25


@dataclass(frozen=True, eq=False)
class Trial:
    """One policy's episodes on one road."""

    on: EnvArgument
    make: Callable[[], Any]  # Gives the policy.
    episodes: int
    seed: int
    detailed: bool = True
    options: Options = None
    users_code: object = None  # The source of the policy, unless that is a baseline or weights.
    ignored: tuple[type[Warning], ...] = ()

    @property
    def owner(self) -> tuple[int, int] | None:
        """The same for all trials that run the same code of a user's. None if there is none."""
        entry = self.on.task.entry
        if self.users_code is None and not entry.has_users_code:
            return None
        return id(self.users_code), id(entry)

    def play(self, policy: Any) -> Evaluation:
        with ExitStack() as stack:
            for category in self.ignored:
                stack.enter_context(warnings.catch_warnings(action="ignore", category=category))
            return score(self.on, policy, self.episodes, self.seed, self.detailed, self.options)


def play_all(
    trials: Sequence[Trial], workers: int | None = None, scheduler: str | None = None
) -> Generator[Evaluation | Exception, None, None]:
    """Each trial's result or error, in order. Close it to stop the workers.

    `workers` counts this process too. Without it or a `scheduler`, users' code stays here.
    """
    workers = elsewhere.checked_workers(workers, scheduler)
    with ExitStack() as stack:
        stack.enter_context(_one_blas_thread())
        schedule = _Schedule(trials, workers, scheduler, stack)
        yield from map(schedule.outcome, range(len(trials)))


class _Schedule:
    def __init__(
        self, trials: Sequence[Trial], workers: int | None, scheduler: str | None, stack: ExitStack
    ) -> None:
        self._trials, self._scheduler, self._stack = trials, scheduler, stack
        may_start = not multiprocessing.current_process().daemon
        self._helpers = min(workers or elsewhere.cores(), len(trials)) - 1 if may_start else 0
        self._asked = scheduler is not None or (workers is not None and self._helpers > 0)
        self._waiting = dict.fromkeys(range(len(trials)))  # An ordered set.
        self._without_users_code = {index for index in self._waiting if self._can_go(index, None)}
        self._ended: dict[int, Evaluation | Exception] = {}
        self._sent: dict[int, tuple[Future[Any], bytes]] = {}
        self._tried: set[object] = {None}  # The owners whose first trial has been watched.
        self._seconds: list[float] = []
        self._submit: elsewhere.Submit | None = None
        self._told_of_failure = False
        if self._asked:
            self._start_workers(self._helpers)

    def outcome(self, index: int) -> Evaluation | Exception:
        while index not in self._ended:
            if index in self._sent and (self._sent[index][0].done() or not self._waiting):
                self._end(index, self._collect)
            else:
                self._take(next(iter(self._waiting)))
        return self._ended.pop(index)

    def _end(self, index: int, play: Callable[[int], Evaluation]) -> None:
        try:
            self._ended[index] = play(index)
        except Exception as error:  # A user's policy may raise anything.
            self._ended[index] = error
        self._waiting.pop(index, None)

    def _take(self, index: int) -> None:
        """Play a trial here, unless a worker has begun it."""
        del self._waiting[index]
        self._without_users_code.discard(index)
        if index not in self._sent:
            started = time.perf_counter()
            self._end(index, self._play_here)
            self._seconds.append(time.perf_counter() - started)
            if self._submit is None and self._helpers > 0 and (count := self._worth_starting()):
                try:
                    self._start_workers(count)
                except (OSError, RuntimeError):  # Where no process may start, go on alone.
                    self._helpers = 0
        elif self._scheduler is None and self._sent[index][0].cancel():
            self._end(index, self._play_copy)

    def _worth_starting(self) -> int:
        usual = self._seconds[1:]  # The first one also loads the kernels.
        left = len(self._without_users_code)
        if sum(usual) < _LEAST_SAMPLE_SECONDS or left < 2:
            return 0
        return min(int(left * sum(usual) / len(usual) / _WORTH_SECONDS), self._helpers, left - 1)

    def _can_go(self, index: int, owner: object) -> bool:
        trial = self._trials[index]
        return trial.owner == owner and not trial.on.layers and trial.on.hold == 1

    def _start_workers(self, count: int) -> None:
        if self._scheduler is not None:
            crew = elsewhere.cluster_workers(play_sent, self._scheduler)
        else:
            crew = elsewhere.local_workers(play_sent, count, run_script=False)
        self._submit = self._stack.enter_context(crew)
        self._send(None)

    def _play_here(self, index: int) -> Evaluation:
        """Users' code is sent from its second trial on, if the first one left it as it was."""
        trial = self._trials[index]
        policy = trial.make()
        if not self._asked or trial.owner in self._tried:
            return trial.play(policy)
        self._tried.add(trial.owner)
        before = state_of(policy, trial.on.task)
        result = trial.play(policy)
        if before is not None and before == state_of(policy, trial.on.task):
            self._send(trial.owner)
        return result

    def _send(self, owner: object) -> None:
        assert self._submit is not None
        for index in [index for index in self._waiting if self._can_go(index, owner)]:
            trial = self._trials[index]
            try:
                policy = trial.make()
                bare = replace(trial, on=EnvArgument(trial.on.task), make=list, users_code=None)
                parcel = cloudpickle.dumps((bare, policy))
            except Exception:  # It is tried again here, in its turn.
                continue
            self._sent[index] = self._submit(parcel, __version__), parcel

    def _play_copy(self, index: int) -> Evaluation:
        trial = self._trials[index]
        _, parcel = self._sent.pop(index)
        try:
            _, policy = pickle.loads(parcel)
        except Exception:
            policy = trial.make()
        return trial.play(policy)

    def _collect(self, index: int) -> Evaluation:
        future, _ = self._sent[index]
        try:
            answer = future.result()
            if isinstance(answer, str):
                raise RuntimeError(answer)
            result, raised = pickle.loads(answer)
        except Exception as error:
            result = self._play_copy(index)  # If the policy is at fault, this raises its error.
            if not self._told_of_failure:
                self._told_of_failure = True
                warnings.warn(
                    f"A worker failed, so its case was played here: {error}", stacklevel=1
                )
            return result
        del self._sent[index]
        for category, message in raised:
            warnings.warn(message, category, stacklevel=1)
        return replace(result, config=self._trials[index].on.task.config)


def play_sent(parcel: bytes, version: str) -> bytes | str:
    """In a worker: the result and the warnings, pickled; or what went wrong."""
    if version != __version__:
        return f"It has traffic_gym {__version__}, not {version}."
    try:
        with elsewhere.ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
            trial, policy = pickle.loads(parcel)
            warnings.simplefilter("always")
            with _one_blas_thread():
                result = trial.play(policy)
        raised = dict.fromkeys((one.category, str(one.message)) for one in caught)
        return cloudpickle.dumps((replace(result, config=None), list(raised)))
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def _one_blas_thread() -> Any:
    """On small networks, more threads only take the cores of the other processes."""
    return _libraries().limit(limits=1, user_api="blas")


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()  # Finding the libraries takes as long as a small trial.


def state_of(policy: Any, task: Task[Any]) -> bytes | None:
    """A digest of both, their modules' variables and the global generators. None if unpicklable."""
    actor = policy.policy if isinstance(policy, Agent) else policy
    if isinstance(actor, TunedRule):  # Only its function is the user's.
        actor = actor._rule
    parts = [actor, *(part for change in task.entry.changes for part in change.functions)]
    generators = [random.getstate(), np.random.get_state()]  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        generators.append(torch.get_rng_state().numpy())
    try:
        digest = sha256(
            cloudpickle.dumps((None if isinstance(actor, Policy) else policy, task, generators))
        )
    except Exception:  # Pickling can raise anything.
        return None
    # What a script defines is pickled with the variables that it uses. A module's code is not.
    for home in sorted({str(getattr(part, "__module__", "")) for part in parts} - {"__main__"}):
        for name, value in list(getattr(sys.modules.get(home), "__dict__", {}).items()):
            if not name.startswith("__") and not isinstance(value, ModuleType):
                with suppress(Exception):
                    digest.update(cloudpickle.dumps(value))
    return digest.digest()
