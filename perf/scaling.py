"""How time and memory grow with the cars, envs and steps."""

import tracemalloc
from collections.abc import Iterator
from typing import Any

from perf.report import Row
from perf.timing import SHIPPED, median_of, vector
from traffic_gym.engine.factory.tasks import make_task

HEADER = ("Task", "10 x cars", "100 x cars", "10 x envs", "10 x steps", "100 x road, same cars")
_ENVS, _STEPS = 256, 20


def _cost(
    task: str, fields: dict[str, Any], envs: int, steps: int, rounds: int
) -> tuple[float, int]:
    """The seconds of `steps`, and the peak bytes of making the env and taking them."""
    tracemalloc.start()
    stepper = vector(task, envs, **fields)
    stepper.seconds(steps)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return median_of(lambda: stepper.seconds(steps), rounds), peak


def _grown(task: str, factor: int, names: tuple[str, ...]) -> dict[str, Any]:
    config = make_task(task, {}).config.model_dump()
    if make_task(task, {}).has_slots:  # Its cars have to drive in.
        names = (*names, "warmup", "ramp_start")
    fields = {n: config[n] * factor for n in names if isinstance(config.get(n), int | float)}
    return {**fields, "horizon": 10**4}


def rows(rounds: int) -> Iterator[list[list[str]]]:
    """For each task, a row of the factors on time, and one of those on memory."""
    for task in SHIPPED:
        is_slow = make_task(task, {}).has_slots or task == "Freeway"
        envs = _ENVS // 8 if is_slow else _ENVS
        usual = _grown(task, 1, ())
        vector(task, 1)  # Compiled before memory is traced.
        base = _cost(task, usual, envs, _STEPS, 5 * rounds)
        cases = [
            (_grown(task, f, ("length", "cars", "controlled")), envs, _STEPS) for f in (10, 100)
        ]
        cases += [(usual, 10 * envs, _STEPS), (usual, envs, 10 * _STEPS)]
        if make_task(task, {}).scenery.periodic:
            cases.append((_grown(task, 100, ("length",)), envs, _STEPS))
        costs = [_cost(task, *case, rounds) for case in cases]
        factors = ([f"{cost[kind] / base[kind]:.1f}" for cost in costs] for kind in range(2))
        yield [[task, *cells, ""][: len(HEADER)] for cells in factors]


def million_cells(rounds: int) -> Iterator[Row]:
    ring = vector("PaceCar", 1, length=10**6, cars=150_000)
    rate = median_of(lambda: 100 / ring.seconds(100), rounds)
    yield "One ring of a million cells and 150,000 cars, steps per second", f"{rate:.0f}", "", None
