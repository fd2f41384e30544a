"""The Platoon task. docs/environments.md gives its action, observation and reward."""

import numpy as np

from traffic_gym.roads.jit import Array
from traffic_gym.roads.platoon import (
    CAR_CELLS,
    FREE_GAP,
    PAPER_GAINS,
    STEP_SECONDS,
    TOP_SPEED,
    PlatoonRules,
    Platoons,
)
from traffic_gym.tasks.base import COMMON_METRICS, Feature, Metric, Task, Zeros, count_controlled
from traffic_gym.tasks.platoon import kernel
from traffic_gym.tasks.platoon.config import PlatoonConfig
from traffic_gym.tasks.snapshot import Cars, Scenery


class PlatoonTask(Task[PlatoonConfig]):
    start_kernel = kernel.start
    step_kernel = kernel.step
    metrics = (*COMMON_METRICS, Metric("speed_drop", "last"), Metric("blocked", "sum"))
    action_parts = ()
    scenery = Scenery(None, TOP_SPEED, periodic=False, car_cells=CAR_CELLS, speed_unit="km/h")
    features = (
        *(
            Feature(f"ahead{k + 1}_speed_difference", TOP_SPEED, -TOP_SPEED)
            for k in range(kernel.LEADERS_SEEN)
        ),
        Feature("gap", FREE_GAP),
        Feature("speed", TOP_SPEED),
        Feature("acceleration", kernel.DECELERATION, -kernel.DECELERATION),
    )

    def __init__(self, name: str, config: PlatoonConfig) -> None:
        super().__init__(name, config)
        agent_car = _controlled_cars(config)
        self.agents = len(agent_car)
        gains = np.array(config.gains or PAPER_GAINS[config.leaders], np.float64)
        rules = PlatoonRules(gains, config.cell_speed, config.leader == "random")
        self.setup = kernel.PlatoonSetup(rules, self.feature_scales(), agent_car, config.gap)

    def new_state(self, envs: int, zeros: Zeros) -> Platoons:
        cars, moments = self.config.cars, round(self.config.delay / STEP_SECONDS) + 1
        return Platoons(
            key=zeros((envs,), np.uint64),
            step=zeros((envs,), np.int64),
            position=zeros((envs, cars), np.int32),
            past_speed=zeros((envs, moments, cars), np.float64),
            past_gap=zeros((envs, moments, self.agents), np.int32),
            acceleration=zeros((envs, cars), np.float64),
            blocked=zeros((envs, cars), np.uint8),
            slowest=zeros((envs,), np.float64),
            phase=zeros((envs,), np.int64),
            phase_goal=zeros((envs,), np.float64),
        )

    def new_scratch(self, envs: int, zeros: Zeros) -> kernel.PlatoonScratch:
        return kernel.PlatoonScratch(zeros((self.config.cars,), np.float64))

    def cars(self, state: Platoons, envs: Array) -> Cars:
        speed = state.past_speed[envs, state.step[envs] % state.past_speed.shape[1]]
        return Cars.fixed(state.position[envs], speed, self.setup.agent_car[None])

    def local_rewards(self, state: Platoons, scratch: object, envs: Array) -> Array:
        rewards = np.empty((len(envs), self.agents))
        kernel.local_rewards(self.setup, state, rewards)
        return rewards


def _controlled_cars(config: PlatoonConfig) -> Array:
    if isinstance(config.controlled, tuple):
        return np.array(sorted(config.controlled), np.int64)
    count = count_controlled(config.controlled, config.cars - 1)
    first = min(max(config.cars // 4, 1), config.cars - count)
    return first + np.arange(count, dtype=np.int64) * (config.cars - first) // max(count, 1)
