"""The OpenRoad task. docs/environments.md gives its action, observation and reward."""

import numpy as np

from traffic_gym.roads.jit import Array
from traffic_gym.roads.open_road import (
    LEFT,
    NO_SLOT,
    RUNNING_TYPES,
    TALLIES,
    TOP_SPEED,
    OpenRoadRules,
    OpenRoads,
    OpenRoadScratch,
)
from traffic_gym.tasks.base import COMMON_METRICS, Feature, Metric, Task, Zeros
from traffic_gym.tasks.open_road import kernel
from traffic_gym.tasks.open_road.config import OpenRoadConfig
from traffic_gym.tasks.snapshot import ABSENT, Cars, Scenery


class OpenRoadTask(Task[OpenRoadConfig]):
    start_kernel = kernel.start
    step_kernel = kernel.step
    metrics = (*COMMON_METRICS, Metric("density"), Metric("travel_time", "per_car"))
    action_parts = (3, kernel.SPEEDS)

    def __init__(self, name: str, config: OpenRoadConfig) -> None:
        super().__init__(name, config)
        self.agents = config.controlled
        self.scenery = Scenery(config.length, TOP_SPEED, periodic=False)
        self.features = (
            Feature("filled", 1),
            Feature("gap", kernel.GAP_VIEW),
            Feature("last_move", TOP_SPEED),
            Feature("ahead_last_move", TOP_SPEED),
            Feature("behind_taken", 1),
            Feature("position", config.length),
        )
        manner, usual = RUNNING_TYPES[config.rule]
        fluctuation = float(usual if config.fluctuation is None else config.fluctuation)
        rules = OpenRoadRules(config.length, manner, fluctuation, config.p_controlled)
        self.setup = kernel.OpenRoadSetup(rules, self.feature_scales(), config.warmup)

    def new_state(self, envs: int, zeros: Zeros) -> OpenRoads:
        shape = (envs, self.config.length + 1)
        return OpenRoads(
            key=zeros((envs,), np.uint64),
            step=zeros((envs,), np.int64),
            on_road=zeros((envs,), np.int64),
            position=zeros(shape, np.int32),
            last_move=zeros(shape, np.int8),
            change=zeros(shape, np.int8),
            entered_at=zeros(shape, np.int32),
            slot=zeros(shape, np.int32),
            slot_taken=zeros((envs, self.agents), np.bool_),
            tally=zeros((envs, TALLIES), np.int64),
        )

    def new_scratch(self, envs: int, zeros: Zeros) -> OpenRoadScratch:
        shape = (self.config.length,)
        return OpenRoadScratch(*(zeros(shape, np.int32) for _ in OpenRoadScratch._fields))

    def cars(self, state: OpenRoads, envs: Array) -> Cars:
        order = np.arange(self.config.length)
        present = order < state.on_road[envs, None]
        return Cars(
            position=np.where(present, state.position[envs, :-1], ABSENT),
            speed=np.where(present, state.last_move[envs, :-1], 0).astype(np.int32),
            lane=np.zeros(present.shape, np.int32),
            controlled=present & (state.slot[envs, :-1] != NO_SLOT),
            id=np.where(present, state.tally[envs, LEFT, None] + order, ABSENT),
        )

    def local_rewards(self, state: OpenRoads, scratch: object, envs: Array) -> Array:
        rewards = np.zeros((len(envs), self.agents))
        kernel.local_rewards(state, rewards)
        return rewards
