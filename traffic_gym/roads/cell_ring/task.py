"""The ring tasks. docs/tasks/ gives their action, observation and reward."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.compiler.noise import draw_threshold
from traffic_gym.engine.task.blocks import BlockedTask, block_shape
from traffic_gym.engine.task.cars import Cars, Scenery
from traffic_gym.engine.task.exact_starts import per_car
from traffic_gym.engine.task.features import Feature
from traffic_gym.engine.task.task import Zeros
from traffic_gym.roads.cell_ring import kernel, rules
from traffic_gym.roads.cell_ring.config import (
    BottleneckConfig,
    CooperativeConfig,
    PaceCarConfig,
    RingConfig,
)
from traffic_gym.roads.cell_ring.rules import GAP_CAP, RingRules, Rings, RingScratch, measure_gaps
from traffic_gym.roads.parts.masks import distinct_caps

_MANY_AGENTS = 1000  # With this many or more, fewer rings per block keep observations in cache.
_FEW_CARS = 32  # With this many or fewer, more rings per block still fit, and run faster.
_MEAN_FEATURES = ("stopped_share", "mean_speed")  # The kernel scales these from sums over the cars.
_PAPERS_CELL_METRES = 5  # Ishikawa and Arai's.


class RingTask(BlockedTask[RingConfig]):
    start_kernel = kernel.start
    step_kernel = kernel.step
    start_options = ("position", "speed")
    car_arrays = ("position", "speed")
    action_help = "The desired speed, from 0 to v_max."
    reward_help = "The mean speed of all cars over v_max."
    cell_metres = 7.5
    fractional_features = _MEAN_FEATURES

    def __init__(self, config: RingConfig) -> None:
        super().__init__(config)
        noisy = config.length if config.noisy_cells is None else config.noisy_cells
        self.agents = config.agents
        # A SIMD vector holds twice as many 16-bit positions. Users always get them as int32.
        self._cell_type = np.int16 if config.length <= GAP_CAP else np.int32
        self._max_block_width = 256 if self.agents < _MANY_AGENTS else 64
        self._agents_at_once = 24 if self.agents < _MANY_AGENTS else 48
        if self.agents <= 1 and config.cars <= _FEW_CARS:
            self._max_block_width = 512
        self.action_parts = (config.v_max + 1,)
        self.scenery = Scenery(
            config.length,
            config.v_max,
            noisy_cells=noisy % config.length,
            cell_metres=self.cell_metres,
        )
        self.features = self._features()
        anticipates, all_connected = config.rule != "nasch", config.rule == "gns"
        thresholds = draw_threshold(config.p), draw_threshold(config.number("p0"))
        self.setup = rules.RingSetup(
            RingRules(config.length, config.v_max, anticipates, config.length - noisy, *thresholds),
            scales=self._scales(),
            depth=config.share if anticipates else 0,
            background_depth=config.share if all_connected else 0,
            all_connected=all_connected,
            leaders_observed=config.share + 1,
            broadcast=config.broadcast,
            section="in_section" in self.feature_names,
            placement=getattr(rules, config.placement.upper()),
            start=getattr(rules, config.start.upper()),
            start_gap=config.start_gap,
            start_speed=config.start_speed,
            warmup=config.warmup,
        )

    def _features(self) -> tuple[Feature, ...]:
        config = self.config
        v_max, view = config.v_max, 4 * config.v_max
        highs = {"speed": v_max, "gap": view}
        for k in range(1, config.share + 2):
            highs |= {f"ahead{k}_speed": v_max, f"ahead{k}_gap": view, f"ahead{k}_connected": 1}
        highs |= {"behind_speed": v_max, "behind_gap": view}
        if config.broadcast:
            highs |= {"stopped_distance": config.length, "stopped_share": 1, "mean_speed": v_max}
        if config.broadcast and self.scenery.noisy_cells:
            highs |= {
                "in_section": 1,
                "section_distance": config.length,
                "section_near": kernel.SECTION_VIEW,
                "section_slowest": v_max,
                "section_cars": self.scenery.noisy_cells,
            }
        return tuple(Feature(name, high) for name, high in highs.items())

    def _scales(self) -> Array:
        highs = [
            high * (self.config.cars if name in _MEAN_FEATURES else 1)
            for name, high, _ in self.features
        ]
        return np.float32(2) / np.array(highs, np.float32)

    def new_state(self, envs: int, zeros: Zeros) -> Rings:
        blocks, width = block_shape(envs, self._max_block_width)
        per_car = blocks, self.config.cars, width
        return Rings(
            key=zeros((blocks, width), np.uint64),
            step=zeros((blocks, width), np.int64),
            position=zeros(per_car, self._cell_type),
            speed=zeros(per_car, np.int16),
            gap=zeros(per_car, np.int16),
            connected=zeros(per_car, np.int16),
            agent_car=zeros((blocks, self.agents, width), np.int32),
        )

    def new_scratch(self, envs: int, zeros: Zeros) -> RingScratch:
        width = block_shape(envs, self._max_block_width)[1]
        per_car, group = (self.config.cars, width), min(max(self.agents, 1), self._agents_at_once)
        return RingScratch(
            salts=zeros((2, width), np.uint32),
            desired=zeros(per_car, np.int16),
            limit=zeros(per_car, np.int16),
            deeper=zeros(per_car, np.int16),
            slowdown=zeros((width,), np.int16),
            tally=zeros((kernel.TALLIES, width), np.int32),
            partial_tally=zeros((kernel.PARTIAL_TALLIES, width), np.int16),
            next_stopped=zeros((self.config.cars + 1, width), self._cell_type),
            columns=zeros((group * len(self.features), width), np.float32),
        )

    def cars(self, state: Rings) -> Cars:
        position = self.by_env(state.position, np.int32)
        return Cars.fixed(position, self.by_env(state.speed), self.by_env(state.agent_car))

    def extract(self, state: Rings, envs: Array) -> dict[str, Array]:
        rows = super().extract(state, envs)
        return rows | {"position": rows["position"].astype(np.int32)}

    def local_rewards(self, state: Rings, scratch: RingScratch) -> Array:
        rewards = np.empty((len(state.key), self.agents, state.key.shape[1]))
        kernel.local_rewards(state, self.config.v_max, self.setup.placement, rewards)
        return self.by_env(rewards)

    def _rewards_by_car(self, state: Rings, cars: Cars) -> Array:
        return cars.speed

    def _ids_by_agent(self, state: Rings) -> Array:
        return self.by_env(state.agent_car)

    def _distinct_actions(self, state: Rings, scratch: RingScratch, hold: int) -> Array:
        v_max = self.config.v_max
        reachable = np.minimum(state.speed + min(hold, v_max), v_max)
        if hold == 1:
            room = state.gap
            if self.setup.rules.anticipates:  # A car also counts on its leader's least move.
                linked = state.connected & np.roll(state.connected, 1, axis=1)
                shares = (linked != 0) & (self.setup.depth > 0)
                move = np.where(shares, reachable, np.minimum(reachable, state.gap))
                room = room + np.roll(np.maximum(move - 1, 0), -1, axis=1)
            reachable = np.minimum(reachable, room)
        of_agents = np.take_along_axis(reachable, state.agent_car, axis=1)
        return distinct_caps(self.by_env(of_agents), v_max + 1)

    def cruise(self, state: Rings, envs: int, steps: int) -> Array:
        """Run `steps` without control in compiled code, and return each ring's mean flow."""
        distance, scratch = np.zeros(state.key.shape, np.int64), self.new_scratch(envs, np.zeros)
        for block, covered in enumerate(distance):
            kernel.cruise(self.setup, state, scratch, block, steps, covered)
        return distance.ravel()[:envs] / (steps * self.config.length)

    def parse_start(self, options: Mapping[str, Any]) -> tuple[Array, Array]:
        config = self.config
        position = per_car(options, "position", config.cars, config.length - 1)
        if (np.roll(position, -1) <= position).sum() != 1:
            raise InputError(
                "position: the cells must all differ, and rise once round the ring "
                "(car i + 1 is ahead of car i)."
            )
        return position, per_car(options, "speed", config.cars, config.v_max, config.start_speed)

    def place(self, state: Rings, start: tuple[Array, Array]) -> None:
        state.position[:], state.speed[:] = (values[:, None] for values in start)
        state.step[:] = 0
        for block in range(len(state.key)):
            measure_gaps(self.setup.rules, state, block)


class PaceCar(RingTask):
    """One car dissolves a phantom jam on a ring."""

    config_class = PaceCarConfig


class Bottleneck(RingTask):
    """One car meters traffic into a noisy section."""

    config_class = BottleneckConfig
    cell_metres = _PAPERS_CELL_METRES


class Cooperative(Bottleneck):
    """Connected cars keep a dense ring flowing."""

    config_class = CooperativeConfig
