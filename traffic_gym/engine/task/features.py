"""The numbers that a task observes and reports."""

from typing import Literal, NamedTuple


class Feature(NamedTuple):
    """One observed number. Its range from `low` to `high` is mapped onto [-1, 1]."""

    name: str
    high: float
    low: float = 0


class Metric(NamedTuple):
    """One number in `info`, and how evaluation sums it up over an episode."""

    name: str
    # "per_car" is a running mean over the cars that have left, which `flow` must count.
    over_episode: Literal["mean", "sum", "last", "per_car"] = "mean"


COMMON_METRICS = (Metric("flow"), Metric("mean_speed"), Metric("stopped"))
# As a task's first feature, it makes the agents slots that may be empty. Those observe zeros.
FILLED = Feature("filled", 1)
