"""The Platoon task. docs/tasks/ gives its action, observation and reward."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.core.limits import MAX_LENGTH
from traffic_gym.engine.task.blocks import BlockedTask, block_shape
from traffic_gym.engine.task.cars import Cars, Scenery
from traffic_gym.engine.task.config import count_controlled
from traffic_gym.engine.task.exact_starts import per_car
from traffic_gym.engine.task.features import COMMON_METRICS, Feature, Metric
from traffic_gym.engine.task.task import Zeros
from traffic_gym.roads.platoon import kernel, rules
from traffic_gym.roads.platoon.config import PlatoonConfig
from traffic_gym.roads.platoon.rules import CAR_CELLS, STEP_SECONDS, TOP_SPEED, Platoons

_HARD_BRAKING = 3.0  # m/s^2


class PlatoonTask(BlockedTask[PlatoonConfig]):
    """A follower damps its leader's braking."""

    config_class = PlatoonConfig
    start_kernel = kernel.start
    step_kernel = kernel.step
    metrics = (*COMMON_METRICS, Metric("speed_drop", "last"), Metric("blocked", "sum"))
    headline = "reward"  # What titles and tables show.
    clear_steps = 1200  # The most steps that a picture shows clearly.
    start_options = ("position", "speed")
    car_arrays = ("position", "speed")
    usual_action = 0.1  # The fraction of the action's range that good policies use.
    action_help = "An acceleration from -1 to 1: times 2.4 m/s^2 above zero, and 4.8 below."
    reward_help = (
        "Minus the mean squared acceleration from the first controlled car backward, and costs "
        "for a gap outside 10 to 50 cells and for a blocked move."
    )
    action_parts = ()
    scenery = Scenery(
        None,
        TOP_SPEED,
        periodic=False,
        car_cells=CAR_CELLS,
        speed_unit="km/h",
        cell_metres=3,
        step_seconds=STEP_SECONDS,
        speed_in_si=1 / rules.KMH_PER_MS,
        flow_in_si=3600 / STEP_SECONDS,
        hard_braking=_HARD_BRAKING * STEP_SECONDS * rules.KMH_PER_MS,
    )
    features = (
        *(
            Feature(f"ahead{k + 1}_speed_difference", TOP_SPEED, -TOP_SPEED)
            for k in range(kernel.LEADERS_OBSERVED)
        ),
        Feature("gap", rules.FREE_GAP),
        Feature("speed", TOP_SPEED),
        Feature("acceleration", kernel.DECELERATION, -kernel.DECELERATION),
    )

    def __init__(self, config: PlatoonConfig) -> None:
        super().__init__(config)
        agent_car = _controlled_cars(config.controlled, config.cars)
        self.agents = len(agent_car)
        gains = np.array(config.gains or rules.PAPER_GAINS[config.leaders], np.float64)
        road = rules.PlatoonRules(gains, config.cell_speed, config.leader == "random")
        # With no controlled car, score as if there were one, so that returns are comparable.
        scored_car = agent_car if self.agents else _controlled_cars(1, config.cars)
        scales = self.feature_scales()
        self.setup = kernel.PlatoonSetup(road, scales, agent_car, scored_car, config.gap)

    def new_state(self, envs: int, zeros: Zeros) -> Platoons:
        blocks, width = block_shape(envs)
        cars, delay_steps = self.config.cars, round(self.config.delay / STEP_SECONDS)
        return Platoons(
            key=zeros((blocks, width), np.uint64),
            step=zeros((blocks, width), np.int64),
            position=zeros((blocks, cars, width), np.int32),
            speed=zeros((blocks, cars, width), np.float64),
            acceleration=zeros((blocks, cars, width), np.float64),
            blocked=zeros((blocks, cars, width), np.int32),
            past_speed=zeros((blocks, delay_steps, cars, width), np.float64),
            past_gap=zeros((blocks, delay_steps, self.agents, width), np.int32),
            oldest=zeros((blocks,), np.int64),
            slowest=zeros((blocks, width), np.float64),
            phase=zeros((blocks, width), np.int64),
            phase_goal=zeros((blocks, width), np.float64),
        )

    def new_scratch(self, envs: int, zeros: Zeros) -> rules.PlatoonScratch:
        width = block_shape(envs)[1]
        return rules.PlatoonScratch(
            salts=zeros((2, width), np.uint32),
            desired=zeros((self.config.cars, width), np.float64),
            sums=zeros((kernel.SUMS, width), np.float64),
        )

    def cars(self, state: Platoons) -> Cars:
        position, speed = map(self.by_env, (state.position, state.speed))
        return Cars.fixed(position, speed, self.setup.agent_car)

    def local_rewards(self, state: Platoons, scratch: rules.PlatoonScratch) -> Array:
        rewards = np.empty((state.key.size, self.agents))
        kernel.local_rewards(self.setup, state, scratch.sums, rewards)
        return rewards

    def parse_start(self, options: Mapping[str, Any]) -> tuple[Array, Array]:
        cars = self.config.cars
        position = per_car(options, "position", cars, MAX_LENGTH)
        if (-np.diff(position) < CAR_CELLS).any():
            raise InputError(
                f"position: car 0 leads, and each other is at least {CAR_CELLS} cells further back."
            )
        speed = per_car(options, "speed", cars, TOP_SPEED, default=TOP_SPEED)
        if "speed" not in options and self.config.leader == "paper":
            speed[0] = kernel.PAPER_START_SPEED
        return position, speed

    def place(self, state: Platoons, start: tuple[Array, Array]) -> None:
        """Place the cars, and fill the delay buffers with the same speeds and gaps."""
        position, speed = start
        agent_car = self.setup.agent_car
        state.position[:] = position[:, None]
        state.speed[:] = state.past_speed[:] = speed[:, None]
        state.past_gap[:] = (position[agent_car - 1] - position[agent_car] - CAR_CELLS)[:, None]
        state.slowest[:] = speed[-1]

    def extract(self, state: Platoons, envs: Array) -> dict[str, Array]:
        return self._rotate(super().extract(state, envs), state, envs, 1)

    def insert(self, state: Platoons, envs: Array, rows: Mapping[str, Array]) -> None:
        super().insert(state, envs, self._rotate(dict(rows), state, envs, -1))

    def _rotate(
        self, rows: dict[str, Array], state: Platoons, envs: Array, direction: int
    ) -> dict[str, Array]:
        """Rotate the delay buffers from a block's order to oldest first (1), or back (-1)."""
        delay_steps = state.past_speed.shape[1]
        if delay_steps and "past_speed" in rows:
            oldest = state.oldest[envs // state.key.shape[1]]
            order = (np.arange(delay_steps) + direction * oldest[:, None]) % delay_steps
            for name in ("past_speed", "past_gap"):
                rows[name] = np.take_along_axis(rows[name], order[..., None], axis=1)
        return rows


def _controlled_cars(controlled: Any, cars: int) -> Array:
    if isinstance(controlled, tuple):
        return np.array(controlled, np.int64)
    count = count_controlled(controlled, cars - 1)
    first = min(max(cars // 4, 1), cars - count)
    return first + np.arange(count, dtype=np.int64) * (cars - first) // max(count, 1)
