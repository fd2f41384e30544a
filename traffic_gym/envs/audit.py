"""Noticing a policy that looks at an env which is not the one being played.

Evaluation steps a batch of its own. A policy that reads `cars()` of the env it was given would
see a road that never moves, so that read stops the evaluation, which starts again on that env.
"""

from collections.abc import Iterable
from contextvars import ContextVar
from typing import Any
from weakref import WeakSet


class RoadWanted(BaseException):
    """No Exception, so that a policy's own error handling lets it through."""

    def __init__(self, shell: Any) -> None:
        self.shell = shell


class Audit:
    """Knows the envs that a policy may read: those being played, and those that it drives."""

    def __init__(self, played: Iterable[Any] = (), outdated: Iterable[Any] = ()) -> None:
        """The `outdated` envs have other fields than the road that is being played."""
        self._allowed: WeakSet[Any] = WeakSet(played)
        self.outdated = tuple(outdated)

    def __enter__(self) -> None:
        self._token = AUDIT.set(self)

    def __exit__(self, *error: object) -> None:
        AUDIT.reset(self._token)

    def forgetful(self) -> "Audit":
        """A copy, whose notes leave this one as it is."""
        return Audit(self._allowed, self.outdated)

    def note(self, shell: Any, writes: bool) -> None:
        if writes:
            self._allowed.add(shell)
        elif shell not in self._allowed:
            raise RoadWanted(shell)


# Set only while a policy is being called.
AUDIT: ContextVar[Audit | None] = ContextVar("audit", default=None)


def note(shell: Any, writes: bool) -> None:
    if audit := AUDIT.get():
        audit.note(shell, writes)


def note_config(shell: Any) -> None:
    if (audit := AUDIT.get()) and shell in audit.outdated:
        audit.note(shell, writes=False)
