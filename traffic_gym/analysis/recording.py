"""Keeping every car of an episode at every step."""

from dataclasses import fields
from typing import Any

import numpy as np

from traffic_gym.analysis.rollout import play
from traffic_gym.core.limits import MAX_TRACE_BYTES, check_size
from traffic_gym.tasks.base import Task
from traffic_gym.tasks.batch import Batch
from traffic_gym.tasks.snapshot import Cars, Trace


def record(task: Task[Any], policy: Any, seed: int, options: dict[str, Any] | None = None) -> Trace:
    batch, rows = Batch(task, 1), task.config.horizon + 1
    names = [field.name for field in fields(Cars)]
    blank = batch.cars()
    samples = [*(getattr(blank, name)[0] for name in names), batch.no_actions[0]]
    samples.append(np.zeros(1 + len(task.metrics)))
    size = rows * sum(sample.nbytes for sample in samples)
    check_size(f"A record of {rows - 1:,} steps", size, MAX_TRACE_BYTES, "Lower the horizon.")
    tables = [np.empty((rows, len(sample)), sample.dtype) for sample in samples]
    for step, (actions, _, figures) in enumerate(play(batch, policy, seed, options)):
        cars = batch.cars()
        values = [*(getattr(cars, name) for name in names), actions, figures.T]
        for table, value in zip(tables, values, strict=True):
            table[step] = value[0]
    *car_tables, actions, figures = tables
    return Trace(
        **dict(zip(names, car_tables, strict=True)),
        action=actions[1:],
        reward=figures[1:, 0],
        info={metric.name: figures[:, row] for row, metric in enumerate(task.metrics, start=1)},
        scenery=task.scenery,
    )


def pictured_steps(task: Task[Any]) -> int:
    """As many steps as a picture shows clearly. A platoon's are only a tenth of a second."""
    return min(task.config.horizon, 300 if task.scenery.length else 1200)
