"""Summing up each episode of a batch as it is played."""

import numpy as np

from traffic_gym.analysis.jams import JamTracker
from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.compiling.jit import kernel
from traffic_gym.engine.compiling.measures import FIRST_METRIC, REWARD
from traffic_gym.engine.task.cars import ABSENT, Cars, Scenery
from traffic_gym.engine.task.features import summed_up
from traffic_gym.engine.task.matching import columns_in
from traffic_gym.engine.task.task import Task

JAM_METRICS = ("jam_origin", "jam_duration", "jam_width", "jam_alive")


class Totals:
    """With `detailed`, it also follows the cars, for braking and jams. That takes the most time."""

    def __init__(self, batch: Batch, detailed: bool) -> None:
        self._task, self._detailed, self._started = batch.task, detailed, False
        self._by_kernel = type(batch.task).followed_by_kernel is not Task.followed_by_kernel
        self._of_cars: dict[str, Array] = {}
        self._sums = np.zeros((FIRST_METRIC + len(batch.task.metrics), batch.size))

    def see(self, batch: Batch, actions: Array, measures: Array) -> None:
        if self._started:
            self._sums += measures
        self._last = measures.copy()
        if self._detailed and not self._by_kernel:
            self._follow(batch.cars())
        elif self._detailed and batch.any_truncated:
            self._of_cars = self._task.followed_by_kernel(batch.roads.state)
        self._started = True

    def _follow(self, cars: Cars) -> None:
        scenery = self._task.scenery
        if self._task.has_slots:  # Most columns of an open road are padding.
            used = np.flatnonzero((cars.id != ABSENT).any(axis=0)).max(initial=0) + 1
            cars = cars.rows(np.s_[:, :used])
        if not self._started:
            self._comfort = _Comfort(scenery, cars)
            self._jams = JamTracker(scenery) if scenery.jam_cells else None
            return
        self._comfort.update(cars)
        if self._jams:
            self._jams.update(cars)

    def by_episode(self) -> dict[str, Array]:
        task, sums = self._task, self._sums
        rows = summed_up(task.metrics, sums, self._last, task.config.horizon)[FIRST_METRIC:]
        totals = {"return": sums[REWARD]} | dict(
            zip((m.name for m in task.metrics), rows, strict=True)
        )
        if self._by_kernel:
            return totals | self._of_cars
        if self._detailed:
            totals |= self._comfort.by_episode()
        if self._detailed and self._jams:
            env, origin, duration, width = self._jams.jams()
            measures = origin, duration, width, origin + duration > task.config.horizon
            totals["jam_count"] = count = np.bincount(env, minlength=sums.shape[1]).astype(float)
            for name, measure in zip(JAM_METRICS, measures, strict=True):
                means = np.bincount(env, measure, len(count)) / np.maximum(count, 1)
                totals[name] = totals.get(name, means) if name == "jam_alive" else means
        return totals


class _Comfort:
    """How sharply all cars change their speed."""

    def __init__(self, scenery: Scenery, cars: Cars) -> None:
        self._hard, self._steps = scenery.hard_braking - 1e-9, 0
        self._ids, self._speed = cars.id, np.array(cars.speed, float, order="C")
        self._columns = columns_in(cars.id, cars.id)
        self._in_place = True  # Whether `_columns` are those of cars that keep their column.
        self._totals = np.zeros((4, len(cars.id)))

    def update(self, cars: Cars) -> None:
        in_place = np.array_equal(self._ids, cars.id)
        if not (in_place and self._in_place):
            self._columns = columns_in(self._ids, cars.id)
        before, self._speed = self._speed, np.array(cars.speed, float, order="C")
        self._ids, self._in_place, self._steps = cars.id, in_place, self._steps + 1
        _add_changes(before, self._speed, self._columns, self._hard, self._totals)

    def by_episode(self) -> dict[str, Array]:
        count, *sums, brakings = self._totals
        mean, square = np.array(sums) / np.maximum(count, 1)
        spread = np.sqrt(np.maximum(square - mean**2, 0))
        cars = np.maximum(count / self._steps, 1)
        return {"hard_braking": brakings / cars, "acceleration_sd": spread}


@kernel
def _add_changes(before: Array, speed: Array, columns: Array, hard: float, totals: Array) -> None:
    """Add each env's cars, their changes of speed, the squares of those, and the hard ones."""
    for env in range(len(speed)):
        count = total = squares = brakings = 0.0
        for car in range(speed.shape[1]):
            if columns[env, car] != ABSENT:
                change = speed[env, car] - before[env, columns[env, car]]
                count, total, squares = count + 1, total + change, squares + change * change
                brakings += change <= -hard
        for row, step in enumerate((count, total, squares, brakings)):
            totals[row, env] += step
