"""The values that a metric can take, past which its interval does not reach."""

import math
from typing import Any

from traffic_gym.engine.task.config import ClosedRoadConfig
from traffic_gym.engine.task.task import Task
from traffic_gym.evaluation.metrics.safety import LONGEST_TTC, MIN_TTC

Bounds = tuple[float, float]
UNBOUNDED: Bounds = -math.inf, math.inf
_SIGNED = ("delay_cost", "motion_cost", "speed_drop")
_SHARES = ("stopped", "controlled_share", "low_ttc", "overridden")


def bounds_of(task: Task[Any], metric: str) -> Bounds:
    """Nothing is known of a reward, or of the metrics that a user's road defines."""
    is_own = metric in (own.name for own in task.metrics)
    is_users = is_own and not task.entry.shipped and task.entry.name != "SumoRing"
    if is_users or metric in _SIGNED or metric.endswith("return") or metric.startswith("reward_"):
        return UNBOUNDED
    config = task.config
    most = {
        **dict.fromkeys((*_SHARES, "jam_alive"), 1),
        **dict.fromkeys(("jam_origin", "jam_duration"), config.horizon),
        MIN_TTC: LONGEST_TTC,
        "jam_width": config.cars if isinstance(config, ClosedRoadConfig) else math.inf,
    }
    return 0.0, float(most.get(metric, math.inf))


def of_difference(ours: Bounds, theirs: Bounds) -> Bounds:
    return ours[0] - theirs[1], ours[1] - theirs[0]
