"""The speed of Convoy and Freeway beside bare libsumo's on the same road, and how it scales."""

import time
import tracemalloc
from collections.abc import Iterator
from importlib.util import find_spec

import numpy as np

from perf.report import Row, at_least, at_most
from perf.stepper import Stepper
from perf.timing import ENVS, side_by_side, vector
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.sumo.resolve import choose_road
from traffic_gym.sumo.session import Session, libsumo

_TIMES_SUMO = {"Convoy": 150, "Freeway": 80}
_BATCH, _STEPS, _MOST_MEGABYTES = 256, 400, 200
_GROWING, _GROWING_STEPS, _SETTLING = ((900, 16), (30_000, 1)), 200, 20  # Cars, and envs.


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
        yield at_least(f"{task} over bare libsumo on the same road", rate / other, target, ".0f")


def costs_of_a_road(rounds: int) -> Iterator[Row]:
    """The cause of a miss beside libsumo: actions, observations and sums cost the same per road."""
    long, usual = vector("Convoy", _BATCH // 10, cars=1000), vector("Convoy", _BATCH)
    rate, other = side_by_side(long, usual, _STEPS, rounds)
    what = "Convoy, the share of a step that goes to the road and not to its 100 cars"
    yield what, f"{(10 - other / rate) / 9:.0%}", "", None


def versions(rounds: int) -> Iterator[Row]:
    for task in _TIMES_SUMO:
        rate, older = side_by_side(
            vector(f"{task}-v1", _BATCH), vector(task, _BATCH), _STEPS, rounds
        )
        yield at_least(f"{task}-v1, steps over v0's", rate / older, 0.85)


def growth(rounds: int) -> Iterator[Row]:
    for cars, envs in _GROWING:
        factor = _factor(cars, envs, rounds)
        what = f"time for {10 * cars:,} cars over {cars:,}"
        yield at_most(f"Freeway, {what}", factor, 12)
    # These tell the cause of a miss: a step passes over a road several times, from the cache.
    what, factor = "90,000 cars over 9,000", _factor(9_000, 1, rounds)
    yield f"Freeway, time for {what}", f"{factor:.1f}", "", None
    for cars in (90_000, 300_000):
        road = make_task("Freeway", {"cars": cars, "controlled": cars // 25})
        arrays = *road.new_state(1, np.zeros), *road.new_scratch(1, np.zeros)
        what = f"Freeway, megabytes that a step of {cars:,} cars passes over"
        yield what, f"{sum(one.nbytes for one in arrays) / 1e6:.0f}", "", None


def _factor(cars: int, envs: int, rounds: int) -> float:
    few, many = (vector("Freeway", envs, cars=n, controlled=n // 25) for n in (cars, 10 * cars))
    for stepper in (few, many):
        stepper.seconds(_SETTLING)
    rate, slower = side_by_side(few, many, _GROWING_STEPS, min(rounds, 3))
    return rate / slower


def drive_memory(rounds: int) -> Iterator[Row]:
    times = np.arange(36_000) / 10
    tracemalloc.start()
    vector("Convoy", ENVS, drive=(times, 20 + np.sin(times / 10)))
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    what = f"Megabytes that {ENVS} Convoy envs add, behind an hour's drive"
    yield what, f"{megabytes:.0f}", f"under {_MOST_MEGABYTES}", megabytes < _MOST_MEGABYTES
