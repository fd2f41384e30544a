"""Accumulating every metric of a batch's episodes, step by step."""

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.compiler.outputs import FIRST_METRIC, REWARD
from traffic_gym.engine.task.cars import ABSENT, Cars
from traffic_gym.engine.task.features import aggregate_measures
from traffic_gym.engine.task.task import Task
from traffic_gym.evaluation.metrics.safety import SAFETY_METRICS, Safety
from traffic_gym.evaluation.metrics.trajectories import Tracker, trackers


class Totals:
    """Sums the rewards and the metrics in `info`.

    `detailed` adds all trajectory metrics. `safety` adds only those of the controlled cars.
    """

    def __init__(self, batch: Batch, detailed: bool, safety: bool = False) -> None:
        self._task, self._detailed, self._started = batch.task, detailed, False
        self._by_kernel = type(batch.task).trajectory_metrics_of is not Task.trajectory_metrics_of
        self._kernel_metrics: dict[str, Array] = {}
        self._trackers: list[Tracker] = []
        has_safety = (detailed or safety) and batch.task._reads_in_si
        self._safety = Safety(batch.task, batch.size) if has_safety else None
        self._cars: Cars
        self._viewed_state: object = None  # The state of which `_cars` holds views.
        self._sums = np.zeros((FIRST_METRIC + len(batch.task.metrics), batch.size))

    def on_step(self, batch: Batch, actions: Array, measures: Array) -> None:
        if self._started:
            self._sums += measures
        else:
            self.drives = self._task.drives_played(batch.roads.state)
        self._last_measures = measures.copy()
        if self._safety:
            self._safety.update(batch.roads.state)
        if self._trackers:
            cars = self._current_cars(batch)
            for tracker in self._trackers:
                tracker.update(cars)
        elif self._detailed and not self._by_kernel:
            self._initial_cars = self._task.cars(batch.roads.state)
            self._trackers = trackers(self._task, self._initial_cars)
        elif self._detailed and batch.any_truncated:
            self._kernel_metrics = self._task.trajectory_metrics_of(batch.roads.state)
        self._started = True

    def _current_cars(self, batch: Batch) -> Cars:
        """Return the current cars. Envs that pad the batch stay in, as a slice would be slower."""
        task, state = self._task, batch.roads.state
        if "position" in task.car_arrays:  # Copying every array would take longer than the step.
            if state is not self._viewed_state:
                moving = {name: task.by_env(getattr(state, name)) for name in task.car_arrays}
                self._cars = Cars(**vars(self._initial_cars) | moving)
                # The arrays have one layout, so all are views or none is.
                are_views = np.may_share_memory(self._cars.position, state.position)
                self._viewed_state = state if are_views else None
            return self._cars
        cars = task.cars(state)
        if task.has_slots:  # Cars enter and leave, so most columns hold no car.
            used = np.flatnonzero((cars.id != ABSENT).any(axis=0)).max(initial=0) + 1
            return cars.rows(np.s_[:, :used])
        return cars

    def by_episode(self) -> dict[str, Array]:
        task, sums = self._task, self._sums
        measures = aggregate_measures(task.metrics, sums, self._last_measures, task.config.horizon)
        rows = measures[FIRST_METRIC:]
        own = dict(zip((metric.name for metric in task.metrics), rows, strict=True))
        totals = {"return": sums[REWARD], **own, **self._kernel_metrics}
        for tracker in self._trackers:
            totals |= {name: row[: sums.shape[1]] for name, row in tracker.by_episode().items()}
        totals |= self._safety.by_episode() if self._safety else {}
        # Users' roads may predate these metrics, so a road's own metric of the same name wins.
        overridable = ("jam_alive", *task.trajectory_metrics, *SAFETY_METRICS)
        return totals | {name: own[name] for name in overridable if name in own}
