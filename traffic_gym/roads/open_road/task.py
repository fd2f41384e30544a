"""The OpenRoad task. docs/tasks/ gives its action, observation and reward."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import on_arrays
from traffic_gym.engine.task.cars import ABSENT, Cars, Scenery
from traffic_gym.engine.task.exact_starts import lane_of_cars
from traffic_gym.engine.task.features import COMMON_METRICS, FILLED, Feature, Metric
from traffic_gym.engine.task.task import Task, Zeros
from traffic_gym.roads.open_road import kernel, rules
from traffic_gym.roads.open_road.config import OpenRoadConfig
from traffic_gym.roads.open_road.rules import FAR, FIRST_PLACE, TOP_SPEED, OpenRoads
from traffic_gym.roads.parts.travel_times import UNTIMED, share_refused, values_by_slot


class OpenRoadTask(Task[OpenRoadConfig]):
    """Passing cars smooth an open road."""

    config_class = OpenRoadConfig
    start_kernel = kernel.start
    step_kernel = kernel.step
    metrics = (
        *COMMON_METRICS,
        Metric("density"),
        Metric("travel_time", "per_car"),
        Metric("controlled_share"),
    )
    headline = "reward"  # What titles and tables show.
    clear_steps = 100  # The most steps that a picture shows clearly.
    start_options = ("position", "speed", "controlled")
    action_parts = (3, rules.SPEEDS)
    action_help = "5 x manner (0 plain, 1 boundary, 2 closing up) + the speed, from 0 to 4."
    reward_help = "The sum over the cars of move - 0.5 - 0.5 |change of move|, over the length."

    def __init__(self, config: OpenRoadConfig) -> None:
        super().__init__(config)
        self.agents = config.controlled
        self.scenery = Scenery(config.length, TOP_SPEED, periodic=False)
        self.features = (
            FILLED,
            Feature("gap", kernel.GAP_VIEW),
            Feature("last_move", TOP_SPEED),
            Feature("ahead_last_move", TOP_SPEED),
            Feature("behind_taken", 1),
            Feature("position", config.length),
        )
        manner, fluctuation = rules.RUNNING_TYPES[config.rule][0], config.number("fluctuation")
        road = rules.OpenRoadRules(config.length, manner, float(fluctuation), config.p_controlled)
        self.setup = kernel.OpenRoadSetup(road, self.feature_scales(), config.warmup)

    def new_state(self, envs: int, zeros: Zeros) -> OpenRoads:
        places, slots = (envs, rules.places_needed(self.config.length)), (envs, self.agents)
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
            tally=zeros((envs, rules.TALLIES), np.int64),
        )

    def new_scratch(self, envs: int, zeros: Zeros) -> rules.OpenRoadScratch:
        shape = (rules.places_needed(self.config.length),)
        arrays = (zeros(shape, np.int32) for _ in rules.OpenRoadScratch._fields)
        return rules.OpenRoadScratch(*arrays)

    def cars(self, state: OpenRoads) -> Cars:
        position, speed, ids, agent = np.full((4, len(state.key), self.config.length), ABSENT)
        kernel.list_cars(state, position, speed, ids, agent)
        return Cars.passing(position.astype(np.int32), speed.astype(np.int32), ids, agent)

    def local_rewards(self, state: OpenRoads, scratch: object) -> Array:
        rewards = np.zeros(state.slot_taken.shape)
        kernel.local_rewards(state, rewards)
        return rewards

    def _rewards_by_car(self, state: OpenRoads, cars: Cars) -> Array:
        places = state.front[:, None] + np.arange(self.config.length)
        change = np.take_along_axis(state.change, places.clip(max=state.change.shape[1] - 1), 1)
        return on_arrays(kernel.summed_reward)(1, cars.speed, change)

    def _ids_by_agent(self, state: OpenRoads) -> Array:
        cars = self._cars_of_agents(state)
        return np.where(cars == ABSENT, ABSENT, cars + state.tally[:, rules.DEPARTED, None])

    def _distinct_actions(self, state: OpenRoads, scratch: object, hold: int) -> Array:
        roads = np.arange(len(state.key))[:, None]
        places = state.front[:, None] + np.maximum(self._cars_of_agents(state), 0)
        ahead, own, behind = (state.position[roads, places + by] for by in (-1, 0, 1))
        gap, tailgated = (ahead - own - 1).clip(0, TOP_SPEED), own - behind == 1
        return rules.DISTINCT_CHOICES.take(tailgated * rules.SPEEDS + gap, axis=0)

    def _cars_of_agents(self, state: OpenRoads) -> Array:
        """Return the number of each slot's car, counted from the front, or -1."""
        present = np.arange(self.agents) < state.holders[:, None]
        return values_by_slot(state.holder_car, state.holder_slot, present, self.agents)

    def share_without_slot(self, state: OpenRoads) -> float:
        return share_refused(state.tally)

    def parse_start(self, options: Mapping[str, Any]) -> Array:
        return lane_of_cars(options, self.config.length, TOP_SPEED, self.agents)

    def place(self, state: OpenRoads, start: Array) -> None:
        position, speed, slot = start
        holders = np.flatnonzero(slot != ABSENT)
        places = slice(FIRST_PLACE, FIRST_PLACE + len(position))
        for array in state:
            if array is not state.key:
                array[:] = 0
        state.front[:], state.on_road[:], state.holders[:] = FIRST_PLACE, len(slot), len(holders)
        state.position[:, places], state.last_move[:, places] = position, speed
        state.position[:, places.start - 1], state.position[:, places.stop] = FAR, -FAR
        state.entered_at[:, places] = UNTIMED
        state.holder_car[:, : len(holders)] = holders
        state.holder_slot[:, : len(holders)] = slot[holders]
        state.slot_taken[:, slot[holders]] = True
