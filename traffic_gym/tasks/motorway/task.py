"""The Motorway task. docs/environments.md gives its action, observation and reward."""

from math import erfc, sqrt

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.roads.cell_bits import AHEAD, BEHIND, words_needed
from traffic_gym.roads.motorway import TOP_SPEED, Motorways, MotorwayScratch
from traffic_gym.tasks.base import COMMON_METRICS, Feature, Metric, Task, Zeros, count_controlled
from traffic_gym.tasks.motorway import kernel
from traffic_gym.tasks.motorway.config import MotorwayConfig
from traffic_gym.tasks.snapshot import Cars, Scenery

_LANE_FEATURES = {
    "gap_ahead": AHEAD,
    "speed_ahead": TOP_SPEED,
    "gap_behind": BEHIND,
    "speed_behind": TOP_SPEED,
    "stopped_ahead": AHEAD,
    "stopped_distance": AHEAD + 1,
}


class MotorwayTask(Task[MotorwayConfig]):
    start_kernel = kernel.start
    step_kernel = kernel.step
    metrics = (*COMMON_METRICS, Metric("speed_ratio"))
    tracks_jams = True
    action_parts = (3, kernel.SPEEDS)
    features = (
        Feature("speed", TOP_SPEED),
        Feature("v_max", TOP_SPEED),
        Feature("lane", 1),
        Feature("beside_free", 1),
        *(
            Feature(f"{side}_{name}", high)
            for side in ("own", "other")
            for name, high in _LANE_FEATURES.items()
        ),
    )

    def __init__(self, name: str, config: MotorwayConfig) -> None:
        super().__init__(name, config)
        self.agents = count_controlled(config.controlled, config.cars)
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
            own_cells=zeros((cars,), np.uint64),
            other_cells=zeros((cars,), np.uint64),
            taken=zeros((2, words_needed(length)), np.uint64),
            standing=zeros((2, words_needed(length)), np.uint64),
            speed_at=zeros((2, length), np.int8),
            picked=zeros((2, cars), np.int32),
        )

    def cars(self, state: Motorways, envs: Array) -> Cars:
        speed = state.speed[envs].astype(np.int32)
        return Cars.fixed(state.position[envs], speed, state.agent_car[envs], state.lane[envs])

    def local_rewards(self, state: Motorways, scratch: MotorwayScratch, envs: Array) -> Array:
        rewards = np.empty((len(envs), self.agents))
        kernel.local_rewards(self.config.length, state, scratch, rewards)
        return rewards


def _v_max_cumulative(config: MotorwayConfig) -> Array:
    """The distribution that redrawing a rounded normal until it is in range comes to."""
    low, high = config.v_max_range
    chances = np.zeros(TOP_SPEED + 1)
    for speed in range(low, high + 1):
        # By symmetry, from the upper tail, which stays accurate far from the mean.
        distance, unit = abs(speed - config.v_max_mean), config.v_max_sd * sqrt(2)
        chances[speed] = erfc((distance - 0.5) / unit) - erfc((distance + 0.5) / unit)
    cumulative = chances.cumsum()
    return cumulative / cumulative[-1]
