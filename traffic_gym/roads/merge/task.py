"""The Merge task. docs/tasks/ gives its action, observation and reward."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from traffic_gym import kit
from traffic_gym.engine.compiler.simd import VECTOR
from traffic_gym.roads.merge import kernel, rules
from traffic_gym.roads.merge.config import MergeConfig
from traffic_gym.roads.merge.rules import FAR, FRONT, MergeRules, Merges, MergeScratch
from traffic_gym.roads.parts.masks import distinct_caps
from traffic_gym.roads.parts.travel_times import UNTIMED, share_refused, values_by_slot

_SPARE_PLACES = 2 + VECTOR  # Room for two sentinel cars, and for a SIMD load to read past them.


class MergeTask(kit.Task[MergeConfig]):
    """Passing cars keep an on-ramp from jamming the road."""

    config_class = MergeConfig
    start_kernel = kernel.start
    step_kernel = kernel.step
    metrics = (
        *kit.COMMON_METRICS,
        kit.Metric("density"),
        kit.Metric("travel_time", "per_car"),
        kit.Metric("entrance_queue"),
        kit.Metric("ramp_queue"),
        kit.Metric("journey_time", "per_car"),
        kit.Metric("controlled_share"),
    )
    headline = "reward"  # What titles and tables show.
    clear_steps = 1000  # The most steps that a picture shows clearly.
    start_options = ("position", "speed", "controlled")
    action_help = "The desired speed, from 0 to v_max."
    reward_help = "The sum over the cars of their move, over the length of their whole trip."

    def __init__(self, config: MergeConfig) -> None:
        super().__init__(config)
        v_max, ramp_last = config.v_max, config.ramp_start + config.ramp_cells - 1
        self.agents, self.action_parts = config.controlled, (v_max + 1,)
        entrances = (
            kit.Entrance("entrance_queue"),
            kit.Entrance("ramp_queue", config.ramp_start, config.ramp_cells),
        )
        self.scenery = kit.Scenery(
            config.length, v_max, periodic=False, entrances=entrances, has_jams=True
        )
        highs = {
            "speed": v_max,
            "gap": kernel.GAP_VIEW,
            "position": config.length,
            "ahead_speed": v_max,
            "behind_speed": v_max,
            "behind_gap": kernel.GAP_VIEW,
            "stopped_distance": config.length,
            "stopped_ahead": kernel.MOST_COUNTED,
            "stopped_behind": kernel.MOST_COUNTED,
            "ramp_queue": kernel.MOST_COUNTED,
        }
        self.features = (kit.FILLED, *(kit.Feature(name, high) for name, high in highs.items()))
        named = config.model_dump(include=set(MergeRules._fields))
        road = MergeRules(**named, ramp_first=config.ramp_start, ramp_last=ramp_last)
        self.setup = kernel.MergeSetup(road, self.feature_scales(), config.warmup)

    def new_state(self, envs: int, zeros: kit.Zeros) -> Merges:
        places = envs, self.config.length + _SPARE_PLACES
        return Merges(
            key=zeros((envs,), np.uint64),
            step=zeros((envs,), np.int64),
            on_road=zeros((envs,), np.int64),
            position=zeros(places, np.int32),
            speed=zeros(places, np.int32),
            id=zeros(places, np.int32),
            slot=zeros(places, np.int32),
            entered_at=zeros(places, np.int32),
            trip_share=zeros(places, np.float32),
            slot_taken=zeros((envs, self.agents), np.bool_),
            tally=zeros((envs, rules.TALLIES), np.int64),
            served=zeros((envs,), np.float64),
        )

    def new_scratch(self, envs: int, zeros: kit.Zeros) -> MergeScratch:
        return MergeScratch(zeros((self.config.length + _SPARE_PLACES,), np.int32))

    def cars(self, state: Merges) -> kit.Cars:
        places = slice(FRONT, FRONT + self.config.length)
        present = np.arange(self.config.length) < state.on_road[:, None]
        position, speed = state.position[:, places], state.speed[:, places]
        ids = np.where(present, state.id[:, places], -1)
        return kit.Cars.passing(position, speed, ids, state.slot[:, places])

    def local_rewards(self, state: Merges, scratch: object) -> kit.Array:
        rewards = np.zeros(state.slot_taken.shape)
        kernel.local_rewards(self.config.v_max, state, rewards)
        return rewards

    def _rewards_by_car(self, state: Merges, cars: kit.Cars) -> kit.Array:
        return cars.speed * state.trip_share[:, FRONT : FRONT + self.config.length]

    def _ids_by_agent(self, state: Merges) -> kit.Array:
        return self._by_slot(state, state.id)

    def _distinct_actions(self, state: Merges, scratch: object, hold: int) -> kit.Array:
        roads = np.arange(len(state.key))[:, None]
        places = self._by_slot(state, np.tile(np.arange(state.id.shape[1]), (len(roads), 1)))
        gap = state.position[roads, places - 1] - state.position[roads, places] - 1
        return distinct_caps(np.minimum(state.speed[roads, places] + 1, gap), self.action_count)

    def _by_slot(self, state: Merges, values: kit.Array) -> kit.Array:
        places = np.arange(FRONT + state.on_road.max())
        present = (places >= FRONT) & (places < FRONT + state.on_road[:, None])
        return values_by_slot(values, state.slot[:, : len(places)], present, self.agents)

    def share_without_slot(self, state: Merges) -> float:
        return share_refused(state.tally)

    def parse_start(self, options: Mapping[str, Any]) -> kit.Array:
        return kit.lane_of_cars(options, self.config.length, self.config.v_max, self.agents)

    def place(self, state: Merges, start: kit.Array) -> None:
        """Start with empty queues, and count the given cars as having come through the entrance."""
        position, speed, slot = start
        places = slice(FRONT, FRONT + len(position))
        for array in state:
            if array is not state.key:
                array[:] = 0
        state.on_road[:] = state.tally[:, rules.NEXT_ID] = len(position)
        state.position[:, places.start - 1], state.position[:, places.stop] = FAR, -FAR
        state.position[:, places], state.speed[:, places] = position, speed
        state.id[:, places], state.slot[:, places] = np.arange(len(position)), slot
        state.entered_at[:, places], state.trip_share[:, places] = UNTIMED, 1 / self.config.length
        state.slot_taken[:, slot[slot >= 0]] = True
        state.tally[:, rules.AGENTS] = (slot >= 0).sum()
