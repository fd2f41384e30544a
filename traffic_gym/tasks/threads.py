"""Sharing a kernel's work among threads, in a way that survives fork, pickle and deepcopy."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

from traffic_gym.limits import MAX_THREADS


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    # A forked child inherits no threads, so each process needs a pool of its own. (numba's
    # prange would kill such a child under OpenMP.) Threads start only when they are needed.
    return ThreadPoolExecutor(MAX_THREADS, thread_name_prefix="traffic_gym")


def run_together(kernel: Callable[..., None], calls: Sequence[tuple[Any, ...]]) -> None:
    """Call `kernel` once for each tuple of arguments, the first on this thread."""
    others = [_pool(os.getpid()).submit(kernel, *arguments) for arguments in calls[1:]]
    try:
        kernel(*calls[0])
    finally:
        wait(others)
    for other in others:
        other.result()
