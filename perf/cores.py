"""Two threads beside two processes, to tell the package's overhead from the machine's."""

import multiprocessing
import statistics
import time
from multiprocessing.connection import Connection

from perf.timing import ENVS, vector

_STEPS, _TURNS = 20, 15


def _serve(pipe: Connection) -> None:
    half = vector("Motorway", ENVS // 2)
    while steps := pipe.recv():
        pipe.send(half.seconds(steps))


def gains(rounds: int) -> tuple[float, float]:
    """How much faster two threads, and two processes, step the same envs than one thread does.

    The three take turns. The processes never wait for each other within a turn.
    """
    one, two, half = (
        vector("Motorway"),
        vector("Motorway", threads=2),
        vector("Motorway", ENVS // 2),
    )
    pipe, far_end = multiprocessing.Pipe()
    other = multiprocessing.get_context("spawn").Process(
        target=_serve, args=(far_end,), daemon=True
    )
    other.start()

    def in_processes() -> float:
        started = time.perf_counter()
        pipe.send(_STEPS)
        half.seconds(_STEPS)
        pipe.recv()
        return time.perf_counter() - started

    in_processes()
    ratios = []
    for _ in range(rounds):
        turns = [(one.seconds(_STEPS), two.seconds(_STEPS), in_processes()) for _ in range(_TURNS)]
        alone, threaded, apart = map(sum, zip(*turns, strict=True))
        ratios.append((alone / threaded, alone / apart))
    pipe.send(0)
    other.join()
    threads, processes = map(statistics.median, zip(*ratios, strict=True))
    return threads, processes
