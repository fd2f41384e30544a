"""Noticing copies of one seeded env that go on to play the same episodes."""

import warnings
from collections import deque
from collections.abc import Hashable

_RECENT: deque[Hashable] = deque(maxlen=64)


def note_restart_of_copy(start: Hashable) -> None:
    """`start` names the original env, and the episode that a copy of it begins without a seed."""
    if start in _RECENT:
        warnings.warn(
            "Copies of one seeded env play the same episodes. Reset each with a seed of its own, "
            "or copy the env before it is seeded.",
            stacklevel=1,
        )
    _RECENT.append(start)
