"""RingRoad and SmallRing. docs/tasks/ gives their action, observation and reward."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.task.blocks import BlockedTask, block_shape
from traffic_gym.engine.task.cars import Cars, Scenery
from traffic_gym.engine.task.exact_starts import per_car
from traffic_gym.engine.task.features import COMMON_METRICS, Feature, Metric
from traffic_gym.engine.task.readings import read_on_rings
from traffic_gym.engine.task.task import Zeros
from traffic_gym.roads.ring_road import kernel, rules
from traffic_gym.roads.ring_road.config import (
    CAR_METRES,
    CELL_METRES,
    FUNCTION,
    STANDING_METRES,
    RingRoadConfig,
    SmallRingConfig,
)
from traffic_gym.roads.ring_road.rules import Rings, RoadRules, Scratch

_MODELS = {
    "kkw": rules.KKW,
    "brake-light": rules.BRAKE_LIGHT,
    "idm": rules.IDM,
    FUNCTION: rules.USER_FUNCTION,
}
_MOST_BRAKING = {"kkw": 2, "brake-light": 3, FUNCTION: 2}  # The m/s that a cap can take in a step.
_LOCAL_FOLLOWERS = 4  # How many followers count in an agent's local reward.
_MAX_BLOCK_WIDTH = 64  # Envs in a block. Its arrays of float64 then stay in the cache.
_ONE_BLOCK_CARS = 25_000  # A batch of up to this many cars may be one block, to save padding.
_JAM_SPACING = 15.0  # Slow cars whose fronts are closer than this many metres are in one jam.


class RingRoad(BlockedTask[RingRoadConfig]):
    """One car dissolves a jam on a ring in metres, among drivers of three published models."""

    config_class = RingRoadConfig
    start_kernel = kernel.start
    step_kernel = kernel.step
    metrics = (*COMMON_METRICS, Metric("fuel", "last"))
    clear_steps = 600  # The most steps that a picture shows clearly.
    trajectory_metrics = ("low_ttc",)
    driver_fields: ClassVar = {"drivers": FUNCTION}
    start_options = ("position", "speed")
    car_arrays = ("position", "speed")
    action_help = "A cap on the speed, from 0 to `levels` equal shares of the top speed."
    reward_help = "The mean speed of all cars over the top speed."

    def __init__(self, config: RingRoadConfig) -> None:
        super().__init__(config)
        top, idm, self._cell = config.number("top_speed"), config.idm, CELL_METRES.get(config.model)
        self.agents, self.action_parts = config.agents, (config.levels + 1,)
        car = STANDING_METRES if self._cell else CAR_METRES
        self.scenery = Scenery(
            config.metres,
            top,
            car_cells=car,
            speed_unit="m/s",
            cell_metres=1,
            measures_in_si=True,
            stopped_below=kernel.SLOW * top,
            jam_gap=_JAM_SPACING - car,
        )
        highs = {"speed": top, "gap": kernel.GAP_VIEW}
        highs |= {"ahead1_speed": top, "ahead1_gap": kernel.GAP_VIEW, "ahead1_connected": 1}
        highs |= {"behind_speed": top, "behind_gap": kernel.GAP_VIEW}
        if config.broadcast:
            highs |= {"stopped_distance": config.metres, "stopped_share": 1, "mean_speed": top}
        self.features = tuple(Feature(name, high) for name, high in highs.items())
        caps = np.arange(config.levels + 1) * top / config.levels
        model = _MODELS[config.model]
        self.setup = kernel.Setup(
            RoadRules(model, config.metres, top, idm["minGap"], idm["startupDelay"]),
            caps=np.rint(caps / self._cell) * self._cell if self._cell else caps,
            agent_car=np.arange(self.agents) * config.cars // max(self.agents, 1),
            first_front=0.0 if self._cell else config.spacing - 0.1,
            spacing=config.spacing,
            accel=idm["accel"],
            decel=idm["decel"],
            tau=idm["tau"],
            spread=float(config.spread),
            warmup=0 if config.model == FUNCTION else config.warmup,
            broadcast=config.broadcast,
        )

    @property
    def fractional_features(self) -> tuple[str, ...]:
        return self.feature_names

    def fields_told(self, trained_on: str) -> Any:
        return _PaceCarFields(self.config) if trained_on == "PaceCar" else self.config

    def hint_for_actions(self, count: int) -> str:
        return f" Give it levels={count - 1}." if count > 1 else ""

    def _block_shape(self, envs: int) -> tuple[int, int]:
        is_small = envs <= 4 * _MAX_BLOCK_WIDTH and envs * self.config.cars <= _ONE_BLOCK_CARS
        return block_shape(envs, envs if is_small else _MAX_BLOCK_WIDTH)

    def new_state(self, envs: int, zeros: Zeros) -> Rings:
        blocks, width = self._block_shape(envs)
        cars, traits = self.config.cars, len(rules.TRAITS) * (self.config.model == "idm")
        per_car = blocks, cars, width
        return Rings(
            key=zeros((blocks, width), np.uint64),
            step=zeros((blocks, width), np.int64),
            position=zeros(per_car, float),
            speed=zeros(per_car, float),
            distance=zeros(per_car, float),
            memory=zeros(per_car, float),
            traits=zeros((blocks, traits, cars, width), float),
            spent=zeros((blocks, 2, width), float),
        )

    def new_scratch(self, envs: int, zeros: Zeros) -> Scratch:
        width = self._block_shape(envs)[1]
        per_car = self.config.cars, width
        return Scratch(
            salts=zeros((2, width), np.uint32),
            cap=zeros(per_car, float),
            new_speed=zeros(per_car, float),
            spare=zeros(per_car, float),
            old_speed=zeros(per_car, float),
            tally=zeros((len(kernel.TALLIES), width), float),
        )

    def cars(self, state: Rings) -> Cars:
        position, speed = map(self.by_env, (state.position, state.speed))
        return Cars.fixed(position, speed, self.setup.agent_car)

    def local_rewards(self, state: Rings, scratch: Scratch) -> Array:
        behind = np.arange(min(_LOCAL_FOLLOWERS + 1, self.config.cars))
        group = state.speed[:, self.setup.agent_car[:, None] - behind]
        return self.by_env(group.mean(axis=2)) / self.scenery.top_speed

    def _rewards_by_car(self, state: Rings, cars: Cars) -> Array:
        return cars.speed

    def _ids_by_agent(self, state: Rings) -> Array:
        return np.broadcast_to(self.setup.agent_car, (state.key.size, self.agents))

    def _distinct_actions(self, state: Rings, scratch: Scratch, hold: int) -> Array | None:
        """Keep the highest of the caps that the driver model turns into the same speed limit."""
        model, own = self.config.model, self.setup.agent_car
        if model == "idm":  # A cap is the IDM's desired speed, which always has an effect.
            return None
        speed = self.by_env(state.speed[:, own])[..., None]
        limits = np.minimum(self.setup.caps, speed + hold * (self._cell or np.inf))
        if hold == 1:
            limits = np.maximum(limits, speed - _MOST_BRAKING[model])
            room = state.distance - STANDING_METRES
            if model == "brake-light":  # A car also counts on its leader's least move.
                least_move = np.minimum(room, state.speed) - 7 * CELL_METRES[model]
                room = room + np.roll(np.maximum(least_move, 0), -1, axis=1)
            limits = np.minimum(limits, self.by_env(room[:, own])[..., None])
        return np.diff(limits, append=np.inf) != 0

    def gaps_and_speeds_ahead(self, cars: Cars) -> tuple[Array, Array]:
        distance = np.roll(cars.position, -1, axis=1) - cars.position
        distance[distance <= 0] += self.config.metres
        return np.maximum(distance - self.setup.standing, 0), np.roll(cars.speed, -1, axis=1)

    def read_controlled(self, state: Rings, out: Array) -> None:
        sizes = float(self.config.metres), float(self.scenery.car_cells)
        read_on_rings(state.position, state.speed, self.setup.agent_car, *sizes, out)

    def take_speeds(self, state: Rings, speeds: Array) -> None:
        self.insert(state, np.arange(len(speeds)), {"memory": speeds})

    def end_warmup(self, state: Rings) -> None:
        state.spent[:] = 0

    def parse_start(self, options: Mapping[str, Any]) -> tuple[Array, Array]:
        config, length = self.config, self.config.metres
        position = per_car(options, "position", config.cars, float(length)) % length
        speed = per_car(options, "speed", config.cars, float(self.scenery.top_speed), default=0)
        for name, values in (("position", position), ("speed", speed)):
            if self._cell and (values % self._cell).any():
                raise InputError(f"{name}: {config.model} needs multiples of {self._cell:g}.")
        distance = (np.roll(position, -1) - position) % length if config.cars > 1 else [length]
        least = CAR_METRES if config.model == "idm" else STANDING_METRES
        if min(distance) < least or np.sum(distance) > 1.5 * length:
            raise InputError(
                f"position: the fronts must be at least {least:g} m apart, and rise once round the "
                "ring (car i + 1 is ahead of car i)."
            )
        return position, speed

    def place(self, state: Rings, start: tuple[Array, Array]) -> None:
        """Place the cars, with no brake light on and no start-up delay pending."""
        state.position[:], state.speed[:] = (values[:, None] for values in start)
        state.step[:] = state.spent[:] = state.memory[:] = 0
        for block in range(len(state.key)):
            rules.measure_distances(self.setup.rules, state, block)


class _PaceCarFields(NamedTuple):
    """The config as a PaceCar policy reads it: cells of 7.5 m, and PaceCar's noise and `v_max`."""

    config: RingRoadConfig

    def number(self, name: str) -> float:
        cells = round(self.config.metres / STANDING_METRES)
        lattice = {"length": cells, "noisy_cells": cells, "density": self.config.cars / cells}
        lattice |= {"p": 1 / 64, "p0": 0.75, "v_max": 5}
        return lattice[name] if name in lattice else self.config.number(name)


class SmallRing(RingRoad):
    """One car smooths the 22-car ring of Flow, seeing only its neighbours."""

    config_class = SmallRingConfig
