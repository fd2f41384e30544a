"""Detecting a policy that reads an env other than the one being evaluated.

Evaluation steps envs of its own. A policy that reads `cars()` of the user's env would see a road
that never moves, so such a read aborts the evaluation, which then restarts on that env.
"""

import warnings
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any, TypeVar
from weakref import WeakSet

from traffic_gym.core.errors import InputError

Result = TypeVar("Result")


class _RoadRead(BaseException):
    """Raised with the env that was read. A policy's `except Exception` does not catch it."""


class ReadWatch:
    """The context of a policy call. The policy may read the evaluated envs, and any it steps."""

    def __init__(self, played: Iterable[Any] = (), outdated: Iterable[Any] = ()) -> None:
        """`played` are the envs being evaluated. `outdated` envs have a different config."""
        self.allowed: WeakSet[Any] = WeakSet(played)
        self.outdated = tuple(outdated)

    def __enter__(self) -> None:
        self._token = _WATCH.set(self)

    def __exit__(self, *error: object) -> None:
        _WATCH.reset(self._token)

    def copy(self) -> "ReadWatch":
        """Return a copy, so that envs allowed during one call are not remembered."""
        return ReadWatch(self.allowed, self.outdated)


# Set only while a policy is being called.
_WATCH: ContextVar[ReadWatch | None] = ContextVar("watch", default=None)


def note_use(env: Any, writes: bool) -> None:
    """During a policy call, abort if `env` is read but is neither evaluated nor written to."""
    if watch := _WATCH.get():
        if writes:
            watch.allowed.add(env)
        elif env not in watch.allowed:
            raise _RoadRead(env)


def warn_of_true_road(call: str) -> None:
    """Warn if a policy is reading the true state of an env that has imperfect sensors."""
    if _WATCH.get():
        warnings.warn(
            f"policy: it reads {call}(), and so sees the true road, without the sensors' noise and "
            "delay. Let it act on the observation alone.",
            stacklevel=1,
        )


def note_config_read(env: Any) -> None:
    if (watch := _WATCH.get()) and env in watch.outdated:
        note_use(env, writes=False)


def retry_on_env_read(run: Callable[[], Result], run_on: Callable[[Any], Result | None]) -> Result:
    """Return `run()`. If the policy reads another env meanwhile, return `run_on(env)` instead.

    `run_on` returns None if it cannot evaluate on that env, which ends in an InputError.
    """
    try:
        return run()
    except _RoadRead as read:
        (env,) = read.args
    try:
        result = run_on(env)
    except _RoadRead:
        result = None
    if result is None:
        raise InputError(
            "policy: it reads an env that is not the one being played, and would see a road that "
            "never moves. Let it read the Gymnasium env that you pass, or the one that its factory "
            "is given."
        )
    return result
