"""Noticing a policy that looks at an env which is not the one being played.

Evaluation steps a batch of its own. A policy that reads `cars()` of the env it was given would
see a road that never moves, so that read stops the evaluation, which starts again on that env.
"""

import warnings
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any, TypeVar
from weakref import WeakSet

from traffic_gym.core.errors import InputError

Result = TypeVar("Result")


class _RoadRead(BaseException):
    """No Exception, so that a policy's own error handling lets it through."""

    def __init__(self, shell: Any) -> None:
        self.shell = shell


class ReadWatch:
    """Knows the envs that a policy may read: those being played, and those that it drives."""

    def __init__(self, played: Iterable[Any] = (), outdated: Iterable[Any] = ()) -> None:
        """The `outdated` envs have other fields than the road that is being played."""
        self.allowed: WeakSet[Any] = WeakSet(played)
        self.outdated = tuple(outdated)

    def __enter__(self) -> None:
        self._token = _WATCH.set(self)

    def __exit__(self, *error: object) -> None:
        _WATCH.reset(self._token)

    def forgetful(self) -> "ReadWatch":
        """A copy, whose notes leave this one as it is."""
        return ReadWatch(self.allowed, self.outdated)


# Set only while a policy is being called.
_WATCH: ContextVar[ReadWatch | None] = ContextVar("watch", default=None)


def note_use(shell: Any, writes: bool) -> None:
    if watch := _WATCH.get():
        if writes:
            watch.allowed.add(shell)
        elif shell not in watch.allowed:
            raise _RoadRead(shell)


def warn_of_true_road(call: str) -> None:
    """For an env with imperfect sensors, whose true cars are being read."""
    if _WATCH.get():
        warnings.warn(
            f"policy: it reads {call}(), and so sees the true road, without the sensors' noise and "
            "delay. Let it act on the observation alone.",
            stacklevel=1,
        )


def note_config_read(shell: Any) -> None:
    if (watch := _WATCH.get()) and shell in watch.outdated:
        note_use(shell, writes=False)


def on_the_road_read(play: Callable[[], Result], play_on: Callable[[Any], Result | None]) -> Result:
    """`play()` or, if its policy reads an env, `play_on(that env)`, which is None if it cannot."""
    try:
        return play()
    except _RoadRead as read:
        shell = read.shell
    try:
        result = play_on(shell)
    except _RoadRead:
        result = None
    if result is None:
        raise InputError(
            "policy: it reads an env that is not the one being played, and would see a road that "
            "never moves. Let it read the Gymnasium env that you pass, or the one that its factory "
            "is given."
        )
    return result
