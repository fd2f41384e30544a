"""Everything needed to write a road of your own. docs/roads.md walks through one.

`Road` is a task in plain NumPy. `Task` is the same with numba kernels, for full speed. Hand
either to `check_task`, and then to `traffic_gym.register`.
"""

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import refused
from traffic_gym.core.settings import Probability
from traffic_gym.engine.compiler.jit import f32, i32, inlined, kernel, u64
from traffic_gym.engine.compiler.noise import salt, uniform
from traffic_gym.engine.compiler.outputs import (
    FIRST_OWN_METRIC,
    FLOW,
    MEAN_SPEED,
    REWARD,
    STOPPED,
    put,
)
from traffic_gym.engine.task.cars import Cars, Entrance, Scenery
from traffic_gym.engine.task.config import ClosedRoadConfig, TaskConfig
from traffic_gym.engine.task.exact_starts import lane_of_cars
from traffic_gym.engine.task.features import COMMON_METRICS, FILLED, Feature, Metric
from traffic_gym.engine.task.task import Task, Zeros
from traffic_gym.engine.task.view import Rule, View
from traffic_gym.kit.checks import check_task
from traffic_gym.kit.road import Noise, Road, State

__all__ = [
    "COMMON_METRICS",
    "FILLED",
    "FIRST_OWN_METRIC",
    "FLOW",
    "MEAN_SPEED",
    "REWARD",
    "STOPPED",
    "Array",
    "Cars",
    "ClosedRoadConfig",
    "Entrance",
    "Feature",
    "Metric",
    "Noise",
    "Probability",
    "Road",
    "Rule",
    "Scenery",
    "State",
    "Task",
    "TaskConfig",
    "View",
    "Zeros",
    "check_task",
    "f32",
    "i32",
    "inlined",
    "kernel",
    "lane_of_cars",
    "put",
    "refused",
    "salt",
    "u64",
    "uniform",
]
