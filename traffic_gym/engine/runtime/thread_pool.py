"""A pool of threads that stay in compiled code, so that a call needs the GIL only once.

The calling thread posts a job in a shared table, and works on it beside the pool's helpers. A job
is a C function `part(frame, thread, first, last)` and a range of units, which are roads or blocks
of roads. numba's own `prange` is no alternative: under OpenMP it kills a forked child.
"""

import atexit
import ctypes
import os
from threading import Thread

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.limits import MAX_THREADS
from traffic_gym.engine.compiler.jit import entry_point, inlined, kernel
from traffic_gym.engine.compiler.native import atomic_add, atomic_read, atomic_swap, call_c, pause
from traffic_gym.engine.runtime.memory import aligned_zeros

# The table has a row for each thread, of which 0 is the caller, and then two for the job. A row
# fills two cache lines, so that threads which write to different rows do not slow each other.
_COLUMNS, _JOB, _GATE = 16, MAX_THREADS, MAX_THREADS + 1
_NEXT, _END, _ASLEEP, _LOCK = range(4)  # Of a thread: its unclaimed units, and how to wake it.
_NUMBER, _THREADS, _FUNCTION, _FRAME, _PART_UNITS, _CLOSING, _ACQUIRE, _RELEASE = range(8)
_OPEN = 1 << 32  # Added to the gate, which counts the helpers at work, while they may join a job.

_PARTS_A_THREAD = 32
_SPINS = 8000  # About 0.2 ms of waiting before a thread sleeps. Waking it takes a system call.
_NAP_MICROSECONDS, _FOREVER = 50, -1


@kernel
def run_job(table: Array, function: int, frame: int, first: int, last: int, threads: int) -> None:
    """Do a range of units on up to `threads` threads, without waiting for a helper to wake."""
    job, gate, units = table[_JOB], table[_GATE], last - first
    for thread in range(threads):
        table[thread, _NEXT] = first + units * thread // threads
        table[thread, _END] = first + units * (thread + 1) // threads
    job[_FUNCTION], job[_FRAME] = function, frame
    job[_PART_UNITS] = max(units // (threads * _PARTS_A_THREAD), 1)
    atomic_swap(job, _THREADS, threads)
    atomic_add(gate, 0, _OPEN)
    atomic_add(job, _NUMBER, 1)
    _work(table, 0)
    atomic_add(gate, 0, -_OPEN)
    spins = 0
    while atomic_read(gate, 0):
        spins += 1
        pause()
        if spins > _SPINS:  # A helper may need this core. Nobody releases the caller's lock.
            call_c(job[_ACQUIRE], (table[0, _LOCK], _NAP_MICROSECONDS, 0))


@kernel
def _work(table: Array, thread: int) -> None:
    """Do a thread's own share, which its core has cached, and then what others have not claimed."""
    job = table[_JOB]
    threads, size = job[_THREADS], job[_PART_UNITS]
    # Each thread wakes two more, so that the caller's cost does not grow with their number.
    for helper in range(2 * thread + 1, min(2 * thread + 3, threads)):
        _wake(table, helper)
    for offset in range(threads):
        share = table[(thread + offset) % threads]
        while atomic_read(share, _NEXT) < share[_END]:
            first = atomic_add(share, _NEXT, size)
            if first < share[_END]:
                call_c(job[_FUNCTION], (job[_FRAME], thread, first, min(first + size, share[_END])))


@inlined
def _wake(table: Array, helper: int) -> None:
    row = table[helper]
    if atomic_read(row, _ASLEEP) and atomic_swap(row, _ASLEEP, 0):
        call_c(table[_JOB, _RELEASE], (row[_LOCK],))


@kernel
def _help(table: Array, helper: int) -> None:
    """Join every job that wants this helper, until the pool closes."""
    job, gate, row = table[_JOB], table[_GATE], table[helper]
    latest = spins = 0
    while not atomic_read(job, _CLOSING):
        number = atomic_read(job, _NUMBER)
        if number != latest:
            latest = number
            if helper < atomic_read(job, _THREADS):
                # A late helper finds the gate shut, or a later job, which may not want it.
                if atomic_add(gate, 0, 1) & _OPEN and helper < atomic_read(job, _THREADS):
                    _work(table, helper)
                atomic_add(gate, 0, -1)
                spins = 0
        spins += 1
        pause()
        if spins > _SPINS:
            atomic_swap(row, _ASLEEP, 1)
            # If a job came just now, stay awake, unless its thread is about to release the lock.
            if atomic_read(job, _NUMBER) == latest or not atomic_swap(row, _ASLEEP, 0):
                call_c(job[_ACQUIRE], (row[_LOCK], _FOREVER, 0))
            spins = 0


@kernel
def _dismiss(table: Array, threads: int) -> None:
    atomic_swap(table[_JOB], _CLOSING, 1)
    atomic_add(table[_JOB], _NUMBER, 1)
    for helper in range(1, threads):
        _wake(table, helper)


# Threads sleep on CPython's own locks, which work on every platform and without the GIL.
_new_lock = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThread_allocate_lock", ctypes.pythonapi))
_acquire = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_longlong, ctypes.c_int)(
    ("PyThread_acquire_lock_timed", ctypes.pythonapi)
)


class ThreadPool:
    """Helpers for one job at a time. Take a pool with `borrow`, and then `give_back`."""

    def __init__(self) -> None:
        self.table = aligned_zeros((_GATE + 1, _COLUMNS), np.int64)
        functions = _acquire, ctypes.pythonapi.PyThread_release_lock
        addresses = [ctypes.cast(function, ctypes.c_void_p).value for function in functions]
        self.table[_JOB, [_ACQUIRE, _RELEASE]] = addresses
        self._helpers: list[Thread] = []
        self._add_lock(0)

    @classmethod
    def borrow(cls, threads: int) -> "ThreadPool":
        """An idle pool with helpers for `threads`. Envs that step at the same time get one each."""
        try:
            pool = _idle.pop()
        except IndexError:
            pool = cls()
        while (helper := len(pool._helpers) + 1) < threads:
            pool._add_lock(helper)
            # Compiled here, since a thread that compiles must not meet a fork or the exit.
            work = entry_point(_help, (pool.table, helper))
            thread = Thread(target=work, args=(pool.table, helper), name="traffic_gym", daemon=True)
            thread.start()
            pool._helpers.append(thread)
        return pool

    def give_back(self) -> None:
        _idle.append(self)

    def close(self) -> None:
        _dismiss(self.table, len(self._helpers) + 1)
        for thread in self._helpers:
            thread.join()

    def _add_lock(self, thread: int) -> None:
        lock = self.table[thread, _LOCK] = _new_lock()
        _acquire(lock, 0, 0)


_idle: list[ThreadPool] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)  # A forked child inherits no threads.


@atexit.register
def _close_pools() -> None:
    """Stop the helpers before Python frees the code and the table that they use."""
    while _idle:
        _idle.pop().close()
