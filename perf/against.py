"""The speed of the envs and of `evaluate` over another checkout's, in turns, a process each."""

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
from perf.timing import ENVS, EPISODES, side_by_side
from traffic_gym.engine.task.registry import env_id

Case = tuple[str, int, dict[str, Any] | None]  # The task, and what `stepper` takes.
_STEPS, _SINGLE_STEPS, _EVALUATIONS = 1001, 50_000, 4
_NO_WORSE = 0.97  # A checkout differs from itself by about this much.


class _InCheckout(Stepper):
    def __init__(self, checkout: Path, case: Case) -> None:
        task, envs, fields = case
        self.envs = envs or 1
        self._process: Any = subprocess.Popen(
            [sys.executable, "-m", "perf.stepper", json.dumps([env_id(task), envs, fields])],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            # With -m, the working folder would come first on the path.
            env={**environment(checkout, THIS_CHECKOUT), "PYTHONSAFEPATH": "1"},
        )
        if "threads" not in (fields or ()) and hasattr(os, "sched_setaffinity"):
            # Both on one core: on a shared machine, two cores are not equally fast.
            os.sched_setaffinity(self._process.pid, {min(os.sched_getaffinity(0))})
        self.seconds(1)

    def seconds(self, steps: int) -> float:
        print(steps, file=self._process.stdin, flush=True)
        return float(self._process.stdout.readline() or sys.exit("That env could not be run."))

    def close(self) -> None:
        self._process.communicate()


def rows(other: Path, rounds: int) -> Iterator[Row]:
    for task in (*THROUGHPUT, "RingRoad", "SmallRing"):
        yield _row(task, other, (task, ENVS, {}), _STEPS, rounds)
    yield _row("One PaceCar env", other, ("PaceCar", 0, {}), _SINGLE_STEPS, rounds)
    on_two = "Motorway", ENVS, {"threads": 2}
    yield _row("Motorway on two threads", other, on_two, _STEPS, rounds)
    for task in ("PaceCar", "RingRoad", "Motorway", "Merge"):
        yield _row(f"evaluate on {task}", other, (task, EPISODES, None), _EVALUATIONS, rounds)


def _row(what: str, other: Path, case: Case, steps: int, rounds: int) -> Row:
    with (
        closing(_InCheckout(THIS_CHECKOUT, case)) as ours,
        closing(_InCheckout(other, case)) as theirs,
    ):
        rate, yardstick = side_by_side(ours, theirs, steps, rounds)
    share = rate / yardstick
    return f"{what}, over the other's", f"{share:.2f}", str(_NO_WORSE), share >= _NO_WORSE
