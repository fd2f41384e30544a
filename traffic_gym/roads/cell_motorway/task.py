"""The Motorway task. docs/tasks/ gives its action, observation and reward."""

from collections.abc import Mapping
from math import erfc, sqrt
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.task.cars import Cars, Scenery
from traffic_gym.engine.task.exact_starts import chosen_cars, per_car
from traffic_gym.engine.task.features import COMMON_METRICS, Feature, Metric
from traffic_gym.engine.task.task import Task, Zeros
from traffic_gym.roads.cell_motorway import kernel
from traffic_gym.roads.cell_motorway.cells import AFTER, AHEAD, BEHIND
from traffic_gym.roads.cell_motorway.config import MotorwayConfig
from traffic_gym.roads.cell_motorway.rules import KEEP, TOP_SPEED, Motorways, MotorwayScratch
from traffic_gym.roads.parts.masks import distinct_caps

_LANE_FEATURE_MAXIMA = {
    "gap_ahead": AHEAD,
    "speed_ahead": TOP_SPEED,
    "gap_behind": BEHIND,
    "speed_behind": TOP_SPEED,
    "stopped_ahead": AHEAD,
    "stopped_distance": AHEAD + 1,
}

# The action masks, by the one turn that a car can make (or KEEP) and the speed that it can reach.
_STEERINGS = np.eye(3, dtype=bool) | (np.arange(3) == KEEP)
_CAPS = distinct_caps(np.arange(kernel.SPEEDS), kernel.SPEEDS)
_MASKS = np.kron(_STEERINGS, _CAPS)


class MotorwayTask(Task[MotorwayConfig]):
    """Autonomous lane-changers among humans."""

    config_class = MotorwayConfig
    start_kernel = kernel.start
    step_kernel = kernel.step
    metrics = (*COMMON_METRICS, Metric("speed_ratio"))
    headline = "mean_speed"  # The metric that titles and tables show.
    trajectory_metrics = ("lane_changes",)
    start_options = ("position", "lane", "speed", "v_max", "controlled")
    car_arrays = ("position", "speed", "lane")
    action_help = "8 x steering (0 keep, 1 left, 2 right) + the desired speed, from 0 to 7."
    reward_help = "The mean speed of all cars over 7."
    action_parts = (3, kernel.SPEEDS)
    features = (
        Feature("speed", TOP_SPEED),
        Feature("v_max", TOP_SPEED),
        Feature("lane", 1),
        Feature("beside_free", 1),
        *(
            Feature(f"{side}_{name}", high)
            for side in ("own", "other")
            for name, high in _LANE_FEATURE_MAXIMA.items()
        ),
    )

    def __init__(self, config: MotorwayConfig) -> None:
        super().__init__(config)
        self.agents = config.agents
        self.scenery = Scenery(config.length, TOP_SPEED, lanes=2)
        self.setup = kernel.MotorwaySetup(
            config.length,
            self.feature_scales(),
            _v_max_cumulative(config),
            config.p_range,
            config.p0_range,
            config.p_change_range,
        )

    def new_state(self, envs: int, zeros: Zeros) -> Motorways:
        shape = (envs, self.config.cars)
        return Motorways(
            key=zeros((envs,), np.uint64),
            step=zeros((envs,), np.int64),
            position=zeros(shape, np.int32),
            lane=zeros(shape, np.int8),
            speed=zeros(shape, np.int8),
            failed_starts=zeros(shape, np.int8),
            v_max=zeros(shape, np.int8),
            p=zeros(shape, np.float32),
            p0=zeros(shape, np.float32),
            p_change=zeros(shape, np.float32),
            agent_car=zeros((envs, self.agents), np.int32),
        )

    def new_scratch(self, envs: int, zeros: Zeros) -> MotorwayScratch:
        cars, length = self.config.cars, self.config.length
        return MotorwayScratch(
            steering=zeros((cars,), np.int8),
            cap=zeros((cars,), np.int8),
            cells=zeros((2 * (BEHIND + length + AFTER),), np.int8),
            at=zeros((cars,), np.int32),
            gap=zeros((cars,), np.int32),
            other_lane=zeros((cars,), np.int32),
            observed=zeros((self.agents, len(self.features)), np.int32),
        )

    def cars(self, state: Motorways) -> Cars:
        return Cars.fixed(state.position, state.speed, state.agent_car, state.lane)

    def local_rewards(self, state: Motorways, scratch: MotorwayScratch) -> Array:
        rewards = np.empty(state.agent_car.shape)
        kernel.local_rewards(self.config.length, state, scratch, rewards)
        return rewards

    def _rewards_by_car(self, state: Motorways, cars: Cars) -> Array:
        return cars.speed

    def _top_speeds(self, state: Motorways) -> Array:
        return state.v_max

    def _ids_by_agent(self, state: Motorways) -> Array:
        return state.agent_car

    def _distinct_actions(self, state: Motorways, scratch: MotorwayScratch, hold: int) -> Array:
        """Gaps do not count, since any car may still change lanes before the cars move."""
        masks = np.empty((*state.agent_car.shape, self.action_count), bool)
        words = _MASKS.view(np.uint64).ravel(), masks.view(np.uint64).reshape(len(masks), -1)
        kernel.action_masks(self.config.length, state, scratch, min(hold, TOP_SPEED), *words)
        return masks

    def parse_start(self, options: Mapping[str, Any]) -> dict[str, Array]:
        cars = self.config.cars
        start = {
            "position": per_car(options, "position", cars, self.config.length - 1),
            "lane": per_car(options, "lane", cars, 1, default=0),
            "speed": per_car(options, "speed", cars, TOP_SPEED, default=0),
        }
        if len(set(zip(start["lane"], start["position"], strict=True))) < cars:
            raise InputError("position: two cars share a cell of one lane.")
        if "v_max" in options:
            start["v_max"] = per_car(options, "v_max", cars, TOP_SPEED, least=1)
        if "controlled" in options:
            start["agent_car"] = chosen_cars(options, cars, self.agents, self.agents)
        return start

    def place(self, state: Motorways, start: dict[str, Array]) -> None:
        self.insert(state, np.arange(len(state.key)), start)


def _v_max_cumulative(config: MotorwayConfig) -> Array:
    """Return the CDF of the top speed: a rounded normal draw, truncated to `v_max_range`."""
    low, high = config.v_max_range
    chances = np.zeros(TOP_SPEED + 1)
    for speed in range(low, high + 1):
        # The normal is symmetric, so use its upper tail, which stays accurate far from the mean.
        distance, unit = abs(speed - config.v_max_mean), config.v_max_sd * sqrt(2)
        chances[speed] = erfc((distance - 0.5) / unit) - erfc((distance + 0.5) / unit)
    cumulative = chances.cumsum()
    return cumulative / cumulative[-1]
