"""Detecting copies of one seeded env that would run identical episodes."""

import warnings
from collections import deque
from collections.abc import Hashable

_RECENT_STARTS: deque[Hashable] = deque(maxlen=64)


def note_restart_of_copy(start: Hashable) -> None:
    """Record a copy's unseeded reset. Warn if `start`, its origin and random state, repeats."""
    if start in _RECENT_STARTS:
        warnings.warn(
            "Copies of one seeded env play the same episodes. Reset each with a seed of its own, "
            "or copy the env before it is seeded.",
            stacklevel=1,
        )
    _RECENT_STARTS.append(start)
