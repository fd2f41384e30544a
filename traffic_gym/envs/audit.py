"""Noticing a policy that looks at an env which is not the one being played.

Evaluation steps a batch of its own. A policy that reads `cars()` of the env it was given would
see a road that never moves, so that read stops the evaluation, which starts again on that env.
"""

from contextvars import ContextVar
from typing import Any
from weakref import WeakSet


class RoadWanted(BaseException):
    """No Exception, so that a policy's own error handling lets it through."""

    def __init__(self, shell: Any) -> None:
        self.shell = shell


class Audit:
    """Knows the envs that a policy may read: those being played, and those that it drives."""

    def __init__(self, *played: Any) -> None:
        self._allowed: WeakSet[Any] = WeakSet(played)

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
