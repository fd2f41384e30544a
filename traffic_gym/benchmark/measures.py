"""What a case of a benchmark measures: its headline metric, and the units of all its metrics."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from traffic_gym.benchmark.lookups import Data
from traffic_gym.core.errors import InputError
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.engine.task.registry import stored_task_name
from traffic_gym.engine.task.task import Task
from traffic_gym.engine.task.units import Unit, unit_name
from traffic_gym.engine.trace import headline_label
from traffic_gym.evaluation.intervals import Interval

REWARD = "reward"  # A headline that is no stored metric: it is the return per step.


def task_of(stored: Data) -> Task[Any] | None:
    """Make the task of a stored case or run, or return None if it is a user's and not imported."""
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        return make_task(stored_task_name(stored["env"], stored.get("module")), stored["config"])
    return None


def units_of(task: Task[Any], metrics: Iterable[str]) -> dict[str, str]:
    """Return the unit of each metric that has one."""
    in_info = [metric.name for metric in task.metrics]
    return {m: unit for m in metrics if (unit := unit_name(m, task.scenery, in_info=in_info))}


def case_units(case: Data) -> dict[str, str]:
    """Return a case's units by metric. Earlier releases stored none, so those are looked up."""
    if "units" in case:
        return dict(case["units"])
    task = task_of(case)
    return units_of(task, next(iter(case["policies"].values()))["metrics"]) if task else {}


def headline_of(case: Data) -> str:
    return str(case.get("headline", "flow"))


def label_of(case: Data, metric: str) -> str:
    """Return a metric's name in words, with its unit, as in "mean speed (cells/step)"."""
    return Unit(name=case_units(case).get(metric, "")).label(headline_label(metric))


def read_metric(case: Data, metrics: Data, metric: str) -> Interval | None:
    """Read a metric or `REWARD` from a table of a case's intervals, or None if it is missing."""
    if metric == REWARD and metric not in metrics:
        return Interval(
            *(end / case["config"]["horizon"] for end in Interval.read(metrics["return"]))
        )
    return Interval.read(metrics[metric]) if metric in metrics else None
