"""The OpenRoad task. docs/environments.md gives its action, observation and reward."""

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.roads.open_road import (
    LEFT,
    RUNNING_TYPES,
    SPEEDS,
    TALLIES,
    TOP_SPEED,
    OpenRoadRules,
    OpenRoads,
    OpenRoadScratch,
    places_needed,
)
from traffic_gym.tasks.base import COMMON_METRICS, Feature, Metric, Task, Zeros
from traffic_gym.tasks.open_road import kernel
from traffic_gym.tasks.open_road.config import OpenRoadConfig
from traffic_gym.tasks.snapshot import ABSENT, Cars, Scenery


class OpenRoadTask(Task[OpenRoadConfig]):
    start_kernel = kernel.start
    step_kernel = kernel.step
    metrics = (*COMMON_METRICS, Metric("density"), Metric("travel_time", "per_car"))
    action_parts = (3, SPEEDS)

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
        places, slots = (envs, places_needed(self.config.length)), (envs, self.agents)
        return OpenRoads(
            key=zeros((envs,), np.uint64),
            step=zeros((envs,), np.int64),
            front=zeros((envs,), np.int64),
            on_road=zeros((envs,), np.int64),
            position=zeros(places, np.int32),
            last_move=zeros(places, np.int8),
            change=zeros(places, np.int8),
            entered_at=zeros(places, np.int32),
            holders=zeros((envs,), np.int64),
            holder_car=zeros(slots, np.int32),
            holder_slot=zeros(slots, np.int32),
            slot_taken=zeros(slots, np.bool_),
            tally=zeros((envs, TALLIES), np.int64),
        )

    def new_scratch(self, envs: int, zeros: Zeros) -> OpenRoadScratch:
        shape = (places_needed(self.config.length),)
        return OpenRoadScratch(zeros(shape, np.int32), zeros(shape, np.int32))

    def cars(self, state: OpenRoads, envs: Array) -> Cars:
        order, rows = np.arange(self.config.length), envs[:, None]
        present = order < state.on_road[rows]
        places = (state.front[rows] + order) * present
        controlled = np.zeros(present.shape, bool)
        row, holder = np.nonzero(np.arange(self.agents) < state.holders[rows])
        controlled[row, state.holder_car[envs[row], holder]] = True
        return Cars(
            position=np.where(present, state.position[rows, places], ABSENT),
            speed=np.where(present, state.last_move[rows, places], 0).astype(np.int32),
            lane=np.zeros(present.shape, np.int32),
            controlled=controlled,
            id=np.where(present, state.tally[rows, LEFT] + order, ABSENT),
        )

    def local_rewards(self, state: OpenRoads, scratch: object, envs: Array) -> Array:
        rewards = np.zeros((len(envs), self.agents))
        kernel.local_rewards(state, rewards)
        return rewards
