"""Long runs of a ring with no controlled car, done wholly in compiled code."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.evaluation.density import DensitySweep
from traffic_gym.evaluation.grid.points import at_density
from traffic_gym.evaluation.intervals import mean_interval
from traffic_gym.reproduce.study import Study
from traffic_gym.roads.cell_ring.task import RingTask


def human_ring(fields: dict[str, Any]) -> Any:
    """Make a ring with no controlled car. The defaults are those of Ishikawa and Arai's road."""
    return make_task("Bottleneck", {"controlled": 0, **fields})


def flows(task: RingTask, runs: int, steps: int, seed: int = 0) -> Array:
    """Return each run's mean flow, in cars per step."""
    batch = Batch(task, runs)
    batch.reset(seed)
    return task.cruise(batch.roads.state, runs, steps)


def flow_curve(
    study: Study,
    table: str,
    fields: dict[str, Any],
    densities: Iterable[float],
    runs: int,
    steps: int,
) -> DensitySweep:
    """Measure the flow at each density, and add the points to the study's `table`."""
    road, points = human_ring(fields), []
    for density in densities:
        task: Any = at_density(road, density)
        flow = mean_interval(flows(task, runs, steps))
        points.append((task.config.cars / task.config.length, *flow))
        study.note(table, **fields, density=points[-1][0], flow=flow)
    return DensitySweep(*np.transpose(points))
