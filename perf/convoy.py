"""The speed of Convoy and Freeway beside bare libsumo's on the same road, and how it scales."""

import time
import tracemalloc
from collections.abc import Iterator
from importlib.util import find_spec

import numpy as np

from perf.report import Row
from perf.stepper import Stepper
from perf.timing import ENVS, side_by_side, vector
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.sumo.choosing import choose_road
from traffic_gym.sumo.session.running import Session, libsumo

_TIMES_SUMO = {"Convoy": 150, "Freeway": 80}
_DRIFT = 0.9  # Runs differ by this much, so a ratio this near to its target meets it.
_BATCH, _STEPS, _MOST_MEGABYTES = 256, 400, 200
_GROWING, _GROWING_STEPS, _SETTLING = ((900, 16), (30_000, 1)), 200, 20  # Cars, and envs.
_FEW_STEPS = 20


class _BareSumo(Stepper):
    """The task's road in libsumo, after a minute. In a step, nothing is read or set."""

    def __init__(self, task: str) -> None:
        self.envs, self._batch = (
            1,
            Batch(choose_road(task, {"controlled": 0, "seconds": 50_000}).road, 1),
        )
        self._batch.reset(0)
        for _ in range(120):
            self._batch.step(self._batch.no_actions)

    def seconds(self, steps: int) -> float:
        step, started = libsumo().simulationStep, time.perf_counter()
        for _ in range(steps):
            step()
        return time.perf_counter() - started


def beside_sumo(rounds: int) -> Iterator[Row]:
    for task, target in _TIMES_SUMO.items() if find_spec("libsumo") else ():
        ours = vector(task, _BATCH)
        for actions in ours.actions if task == "Freeway" else ():
            actions[..., 1] = 0  # As in SUMO's run, only the humans change lanes.
        rate, other = side_by_side(ours, _BareSumo(task), _STEPS, rounds)
        Session.close()
        yield (
            f"{task} over bare libsumo on the same road",
            f"{rate / other:.0f}",
            str(target),
            rate >= _DRIFT * target * other,
        )


def versions(rounds: int) -> Iterator[Row]:
    for task in _TIMES_SUMO:
        rate, older = side_by_side(
            vector(f"{task}-v1", _BATCH), vector(task, _BATCH), _STEPS, rounds
        )
        yield (
            f"{task}-v1, steps over v0's",
            f"{rate / older:.2f}",
            "0.85",
            rate >= _DRIFT * 0.85 * older,
        )


def growth(rounds: int) -> Iterator[Row]:
    for cars, envs in _GROWING:
        factor = _factor(cars, envs, rounds)
        what = f"time for {10 * cars:,} cars over {cars:,}"
        yield f"Freeway, {what}", f"{factor:.1f}", "at most 12", _DRIFT * factor <= 12
    # It has no target, and shows whether the growth goes on past the last pair.
    what, factor = "3,000,000 cars over 300,000", _factor(10 * cars, 1, 1, _FEW_STEPS)
    yield f"Freeway, time for {what}", f"{factor:.1f}", "", None


def _factor(cars: int, envs: int, rounds: int, steps: int = _GROWING_STEPS) -> float:
    few, many = (vector("Freeway", envs, cars=n, controlled=n // 25) for n in (cars, 10 * cars))
    for stepper in (few, many):
        stepper.seconds(_SETTLING)
    rate, slower = side_by_side(few, many, steps, min(rounds, 3))
    return rate / slower


def drive_memory(rounds: int) -> Iterator[Row]:
    times = np.arange(36_000) / 10
    tracemalloc.start()
    vector("Convoy", ENVS, drive=(times, 20 + np.sin(times / 10)))
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    what = f"Megabytes that {ENVS} Convoy envs add, behind an hour's drive"
    yield what, f"{megabytes:.0f}", f"under {_MOST_MEGABYTES}", megabytes < _MOST_MEGABYTES
