"""The envs' speed as a share of another checkout's. Each runs in its own process, in turns."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from perf.commands import THIS_CHECKOUT, environment
from perf.report import Row
from perf.stepper import Stepper
from perf.targets import THROUGHPUT
from perf.timing import ENVS, side_by_side
from traffic_gym.engine.task.registry import env_id

_STEPS, _SINGLE_STEPS = 1001, 50_000
_NO_WORSE = 0.97  # A checkout differs from itself by about this much.


class _InCheckout(Stepper):
    def __init__(self, checkout: Path, task: str, envs: int, fields: dict[str, Any]) -> None:
        self.envs = envs or 1
        self._process: Any = subprocess.Popen(
            [sys.executable, "-m", "perf.stepper", json.dumps([env_id(task), envs, fields])],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            # With -m, the working folder would come first on the path.
            env={**environment(checkout, THIS_CHECKOUT), "PYTHONSAFEPATH": "1"},
        )
        if "threads" not in fields and hasattr(os, "sched_setaffinity"):
            # Both on one core: on a shared machine, two cores are not equally fast.
            os.sched_setaffinity(self._process.pid, {min(os.sched_getaffinity(0))})
        self.seconds(1)

    def seconds(self, steps: int) -> float:
        print(steps, file=self._process.stdin, flush=True)
        return float(self._process.stdout.readline() or sys.exit("That env could not be run."))

    def close(self) -> None:
        self._process.communicate()


def rows(other: Path, rounds: int) -> Iterator[Row]:
    cases: dict[str, tuple[str, int, dict[str, Any]]] = {t: (t, ENVS, {}) for t in THROUGHPUT}
    cases["One PaceCar env"] = "PaceCar", 0, {}
    cases["Motorway on two threads"] = "Motorway", ENVS, {"threads": 2}
    for what, case in cases.items():
        with (
            closing(_InCheckout(THIS_CHECKOUT, *case)) as ours,
            closing(_InCheckout(other, *case)) as theirs,
        ):
            steps = _STEPS if case[1] else _SINGLE_STEPS
            rate, yardstick = side_by_side(ours, theirs, steps, rounds)
        share = rate / yardstick
        yield f"{what}, over the other's", f"{share:.2f}", str(_NO_WORSE), share >= _NO_WORSE
