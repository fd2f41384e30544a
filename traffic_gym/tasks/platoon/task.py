"""The Platoon task. docs/environments.md gives its action, observation and reward."""

from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.roads.platoon import (
    CAR_CELLS,
    FREE_GAP,
    PAPER_GAINS,
    STEP_SECONDS,
    TOP_SPEED,
    PlatoonRules,
    Platoons,
    PlatoonScratch,
)
from traffic_gym.tasks.base import COMMON_METRICS, Feature, Metric, Zeros, count_controlled
from traffic_gym.tasks.blocks import BlockedTask, block_shape
from traffic_gym.tasks.platoon import kernel
from traffic_gym.tasks.platoon.config import PlatoonConfig
from traffic_gym.tasks.snapshot import Cars, Scenery


class PlatoonTask(BlockedTask[PlatoonConfig]):
    start_kernel = kernel.start
    step_kernel = kernel.step
    metrics = (*COMMON_METRICS, Metric("speed_drop", "last"), Metric("blocked", "sum"))
    shared_state = ("oldest",)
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
        agent_car = _controlled_cars(config.controlled, config.cars)
        self.agents = len(agent_car)
        gains = np.array(config.gains or PAPER_GAINS[config.leaders], np.float64)
        rules = PlatoonRules(gains, config.cell_speed, config.leader == "random")
        # The all-human road is scored as if one car were controlled, so that returns compare.
        scored_car = agent_car if self.agents else _controlled_cars(1, config.cars)
        self.setup = kernel.PlatoonSetup(
            rules, self.feature_scales(), agent_car, scored_car, config.gap
        )

    def new_state(self, envs: int, zeros: Zeros) -> Platoons:
        blocks, width = block_shape(envs)
        cars, moments = self.config.cars, round(self.config.delay / STEP_SECONDS)
        return Platoons(
            key=zeros((blocks, width), np.uint64),
            step=zeros((blocks, width), np.int64),
            position=zeros((blocks, cars, width), np.int32),
            speed=zeros((blocks, cars, width), np.float64),
            acceleration=zeros((blocks, cars, width), np.float64),
            blocked=zeros((blocks, cars, width), np.int32),
            past_speed=zeros((blocks, moments, cars, width), np.float64),
            past_gap=zeros((blocks, moments, self.agents, width), np.int32),
            oldest=zeros((blocks,), np.int64),
            slowest=zeros((blocks, width), np.float64),
            phase=zeros((blocks, width), np.int64),
            phase_goal=zeros((blocks, width), np.float64),
        )

    def new_scratch(self, envs: int, zeros: Zeros) -> PlatoonScratch:
        width = block_shape(envs)[1]
        return PlatoonScratch(
            salts=zeros((2, width), np.uint32),
            wanted=zeros((self.config.cars, width), np.float64),
            sums=zeros((kernel.SUMS, width), np.float64),
        )

    def cars(self, state: Platoons, envs: Array) -> Cars:
        at = self.locate(state, envs)
        return Cars.fixed(state.position[at], state.speed[at], self.setup.agent_car[None])

    def local_rewards(self, state: Platoons, scratch: PlatoonScratch, envs: Array) -> Array:
        rewards = np.empty((len(envs), self.agents))
        kernel.local_rewards(self.setup, state, scratch.sums, rewards)
        return rewards


def _controlled_cars(controlled: Any, cars: int) -> Array:
    if isinstance(controlled, tuple):
        return np.array(controlled, np.int64)
    count = count_controlled(controlled, cars - 1)
    first = min(max(cars // 4, 1), cars - count)
    return first + np.arange(count, dtype=np.int64) * (cars - first) // max(count, 1)
