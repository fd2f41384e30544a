"""The ring tasks. docs/environments.md gives their action, observation and reward."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.roads.ring import RingRules, Rings, RingScratch, measure_gaps
from traffic_gym.tasks.base import Feature, Zeros, count_controlled
from traffic_gym.tasks.blocks import BlockedTask, block_shape
from traffic_gym.tasks.ring import kernel
from traffic_gym.tasks.ring.config import RingConfig
from traffic_gym.tasks.snapshot import Cars, Scenery

_AGENTS_AT_ONCE = 24
_LOCAL_FOLLOWERS = 4
_LAYOUTS = {
    "spread": kernel.SPREAD,
    "platoon": kernel.PLATOON,
    "random": kernel.RANDOM,
    "even": kernel.EVEN,
    "queue": kernel.QUEUE,
}


class RingTask(BlockedTask[RingConfig]):
    start_kernel = kernel.start
    step_kernel = kernel.step
    reset_options = ("position", "speed")
    tracks_jams = True

    def __init__(self, name: str, config: RingConfig) -> None:
        super().__init__(name, config)
        noisy = config.length if config.noisy_cells is None else config.noisy_cells
        self.agents = count_controlled(config.controlled, config.cars)
        self.action_parts = (config.v_max + 1,)
        self.scenery = Scenery(config.length, config.v_max, noisy_cells=noisy % config.length)
        self.features = self._features()
        anticipates, all_connected = config.rule != "nasch", config.rule == "gns"
        p0 = config.p if config.p0 is None else config.p0
        self.setup = kernel.RingSetup(
            RingRules(
                config.length, config.v_max, anticipates, config.length - noisy, config.p, p0
            ),
            scales=self.feature_scales(),
            depth=config.share if anticipates else 0,
            background_depth=config.share if all_connected else 0,
            all_connected=all_connected,
            cars_seen=config.share + 1,
            broadcast=config.broadcast,
            section="in_section" in self.observation_names,
            placement=_LAYOUTS[config.placement],
            start=_LAYOUTS[config.start],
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
            highs |= {
                "stopped_distance": config.length,
                "stopped_share": config.cars,  # The kernel hands in sums over the cars.
                "mean_speed": config.cars * v_max,
            }
        if config.broadcast and self.scenery.noisy_cells:
            highs |= {
                "in_section": 1,
                "section_distance": config.length,
                "section_near": kernel.SECTION_VIEW,
                "section_slowest": v_max,
                "section_cars": self.scenery.noisy_cells,
            }
        return tuple(Feature(name, high) for name, high in highs.items())

    def new_state(self, envs: int, zeros: Zeros) -> Rings:
        blocks, width = block_shape(envs)
        per_car = blocks, self.config.cars, width
        return Rings(
            key=zeros((blocks, width), np.uint64),
            step=zeros((blocks, width), np.int64),
            position=zeros(per_car, np.int32),
            speed=zeros(per_car, np.int16),
            gap=zeros(per_car, np.int16),
            connected=zeros(per_car, np.int16),
            agent_car=zeros((blocks, self.agents, width), np.int32),
        )

    def new_scratch(self, envs: int, zeros: Zeros) -> RingScratch:
        width = block_shape(envs)[1]
        per_car, group = (self.config.cars, width), min(max(self.agents, 1), _AGENTS_AT_ONCE)
        return RingScratch(
            salts=zeros((2, width), np.uint32),
            wish=zeros(per_car, np.int16),
            limit=zeros(per_car, np.int16),
            deeper=zeros(per_car, np.int16),
            tally=zeros((kernel.TALLIES, width), np.int32),
            next_stopped=zeros(per_car, np.int32),
            columns=zeros((group * len(self.features), width), np.float32),
        )

    def cars(self, state: Rings, envs: Array) -> Cars:
        at = self.locate(state, envs)
        return Cars.fixed(state.position[at], state.speed[at].astype(np.int32), state.agent_car[at])

    def local_rewards(self, state: Rings, scratch: RingScratch, envs: Array) -> Array:
        at = self.locate(state, envs)
        back = np.arange(min(_LOCAL_FOLLOWERS + 1, self.config.cars))
        group = state.agent_car[at][..., None] - back
        speeds = state.speed[at][np.arange(len(envs))[:, None, None], group]
        return speeds.mean(axis=-1) / self.config.v_max

    def cruise(self, state: Rings, envs: int, steps: int) -> Array:
        """Each ring's mean flow over `steps` of the road's own rule, in one compiled call."""
        distance, scratch = np.zeros(state.key.shape, np.int64), self.new_scratch(envs, np.zeros)
        for block, covered in enumerate(distance):
            kernel.cruise(self.setup, state, scratch, block, steps, covered)
        return distance.ravel()[:envs] / (steps * self.config.length)

    def parse_options(self, options: Mapping[str, Any]) -> tuple[Array, Array] | None:
        super().parse_options(options)
        if not options:
            return None
        config = self.config
        position = self._per_car("position", options.get("position"), config.length - 1)
        speeds = options.get("speed", [config.start_speed] * config.cars)
        if (np.roll(position, -1) <= position).sum() != 1:
            raise InputError(
                "position: the cells must all differ, and rise once round the ring "
                "(car i + 1 is ahead of car i)."
            )
        return position, self._per_car("speed", speeds, config.v_max)

    def _per_car(self, name: str, values: Any, most: int) -> Array:
        cars = self.config.cars
        listed = list(values) if np.iterable(values) else []
        if len(listed) != cars or not all(
            isinstance(value, int | np.integer) and 0 <= value <= most for value in listed
        ):
            raise InputError(f"{name}: use a list of {cars} integers (one a car) from 0 to {most}.")
        return np.array(listed, np.int32)

    def place(self, state: Rings, start: tuple[Array, Array]) -> None:
        state.position[:], state.speed[:] = (values[:, None] for values in start)
        state.step[:] = 0
        for block in range(len(state.key)):
            measure_gaps(self.setup.rules, state, block)
