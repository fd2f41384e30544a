"""A stepper in a process of its own, which may run another checkout or instruction set."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from perf.commands import THIS_CHECKOUT, environment
from perf.stepper import Stepper
from traffic_gym.engine.task.registry import env_id

Case = tuple[str, int, dict[str, Any] | None]  # The task, and what `stepper` takes.
_UP_TO_AVX2 = (
    "64bit sse2 sse3 ssse3 sse4.1 sse4.2 avx avx2 fma bmi bmi2 lzcnt popcnt f16c cx16 movbe"
)
AVX2 = {
    "NUMBA_CPU_NAME": "skylake",
    "NUMBA_CPU_FEATURES": ",".join(f"+{name}" for name in _UP_TO_AVX2.split()),
}


def has_avx512() -> bool:
    from llvmlite import binding

    return bool(binding.get_host_cpu_features().get("avx512f"))


@contextmanager
def on_one_core() -> Iterator[None]:
    """With the processes that it starts. On a shared machine, two cores are not equally fast."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


class InSubprocess(Stepper):
    def __init__(self, checkout: Path, case: Case, avx2: bool = False) -> None:
        (task, envs, fields), target = case, AVX2 if avx2 else {}
        self.envs = envs or 1
        self._process: Any = subprocess.Popen(
            [sys.executable, "-m", "perf.stepper", json.dumps([env_id(task), envs, fields])],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            # With -m, the working folder would come first on the path.
            env={**environment(checkout, THIS_CHECKOUT), "PYTHONSAFEPATH": "1", **target},
        )
        self.seconds(1)

    def seconds(self, steps: int) -> float:
        print(steps, file=self._process.stdin, flush=True)
        return float(self._process.stdout.readline() or sys.exit("That env could not be run."))

    def close(self) -> None:
        self._process.communicate()
