"""Sharing a kernel's work among threads, in a way that survives fork, pickle and deepcopy."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

from traffic_gym.core.limits import MAX_THREADS

_CHUNKS_PER_THREAD = 12


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    # A forked child inherits no threads, so each process needs a pool of its own. (numba's
    # prange would kill such a child under OpenMP.) Threads start only when they are needed.
    return ThreadPoolExecutor(MAX_THREADS, thread_name_prefix="traffic_gym")


def run_in_threads(
    work: Callable[[Any, int, int], None], scratches: Sequence[Any], units: int
) -> None:
    """Call `work(scratch, first, last)` over `range(units)`, on one thread per scratch.

    Each thread works through its own share, which its core has cached, in small chunks. Then it
    steals chunks from the others, so that a late or slow thread does not delay the step.
    """
    threads = len(scratches)
    count = min(units, _CHUNKS_PER_THREAD * threads)
    shares: list[deque[tuple[int, int]]] = [deque() for _ in scratches]
    for i in range(count):
        shares[i * threads // count].append((units * i // count, units * (i + 1) // count))

    def drain(thread: int) -> None:
        for take in (shares[thread].popleft, *(share.pop for share in shares)):
            while chunk := _next(take):
                work(scratches[thread], *chunk)

    others = [_pool(os.getpid()).submit(drain, thread) for thread in range(1, threads)]
    try:
        drain(0)
    finally:
        wait(others)
    for other in others:
        other.result()


def _next(take: Callable[[], tuple[int, int]]) -> tuple[int, int] | None:
    try:
        return take()
    except IndexError:
        return None
