"""The SUMO ring as a task whose policies take it for PaceCar."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.batch import Batch
from traffic_gym.engine.features import COMMON_METRICS, Metric
from traffic_gym.engine.making import make_task
from traffic_gym.engine.registry import Entry
from traffic_gym.engine.snapshot import Cars, Scenery
from traffic_gym.engine.task import Task, Zeros
from traffic_gym.engine.view import Rule
from traffic_gym.roads.ring.task import RingTask
from traffic_gym.sumo.config import CELL_METRES, STEP_SECONDS, SumoConfig
from traffic_gym.sumo.scenario import VARIED
from traffic_gym.sumo.simulation import Simulation

_STANDING = 0.1  # m/s


class Ring(NamedTuple):
    """What was last read from SUMO. The first axis is the one env."""

    key: Array
    step: Array
    front: Array  # Metres, counting on through the laps.
    speed: Array  # m/s
    spent: Array  # Since the warm-up: km, and grams of fuel and of CO2.
    collisions: Array


class SumoTask(Task[Any]):
    """One car dissolves a jam on a ring in SUMO."""

    config_class = SumoConfig  # type: ignore[assignment]
    metrics = (
        *COMMON_METRICS,
        Metric("fuel", "last"),
        Metric("co2", "last"),
        Metric("collisions", "sum"),
    )
    most_envs = 1
    fractional_features = RingTask.fractional_features
    action_help = "The car's maximum speed, in fifths of the top speed."
    reward_help = "The mean speed of all cars over the top speed."

    def __init__(self, config: SumoConfig) -> None:
        super().__init__(config)
        self._lattice = lattice = Batch(make_task("PaceCar", config.lattice), 1)
        lattice.reset(0)
        self.setup, self.agents = self, config.agents
        self.features, self.action_parts = lattice.task.features, lattice.task.action_parts
        self._driven = np.arange(self.agents) * config.cars // max(self.agents, 1)
        self._fifth, self._cells = config.top_speed / config.v_max, lattice.task.config.length
        self.scenery = Scenery(
            self._cells,
            config.v_max,
            speed_unit="fifths of top speed",
            cell_metres=CELL_METRES,
            step_seconds=STEP_SECONDS,
            speed_in_si=self._fifth,
        )

    def baselines(self) -> dict[str, Rule | Path]:
        """PaceCar's, without the lattice's rules: SUMO's drivers have their own."""
        own = self._lattice.task.baselines()
        return {name: own[name] for name in ("expert", "pretrained", "generalist") if name in own}

    def new_state(self, envs: int, zeros: Zeros) -> Ring:
        per_car = envs, self.config.cars
        return Ring(
            key=zeros((envs,), np.uint64),
            step=zeros((envs,), np.int64),
            front=zeros(per_car, float),
            speed=zeros(per_car, float),
            spent=zeros((envs, 3), float),
            collisions=zeros((envs,), np.int64),
        )

    def start_kernel(self, state: Ring, scratch: object, first: int, last: int) -> None:
        config, random = self.config, np.random.default_rng(int(state.key[0]))
        factors = 1 + config.spread * random.uniform(-1, 1, (config.cars, len(VARIED)))
        simulation = Simulation(state.key, config, factors, int(random.integers(2**31)))
        simulation.run(config.warmup)
        state.front[:], state.speed[:] = simulation.read()
        state.step[:] = state.spent[:] = state.collisions[:] = 0

    def step_kernel(
        self,
        state: Ring,
        scratch: object,
        first: int,
        last: int,
        moving: bool,
        actions: Array,
        observations: Array,
        measures: Array,
    ) -> None:
        config = self.config
        if moving:
            self._move(state, actions[0])
        if self.agents:  # By the lattice's own kernel, so that the two cannot differ.
            self._lattice.task.place(self._lattice.roads.state, self._on_lattice(state))
            observations[:] = self._lattice.base_observations()
        mean_speed, (kilometres, *grams) = state.speed.mean(), state.spent[0]
        flow, stopped = (
            3600 * mean_speed * config.cars / config.length,
            (state.speed < _STANDING).mean(),
        )
        per_km = [spent / kilometres if kilometres else 0 for spent in grams]
        measures[:, 0] = (
            mean_speed / config.top_speed,
            flow,
            mean_speed,
            stopped,
            *per_km,
            *state.collisions,
        )

    def _move(self, state: Ring, actions: Array) -> None:
        simulation = Simulation.of(state.key)
        if simulation is None:
            raise ResetNeeded("This env's simulation is closed, or it is a copy. Call reset().")
        caps = dict(zip(self._driven.tolist(), self._caps(state, actions), strict=True))
        state.collisions[:] = simulation.step(caps)
        state.front[:], state.speed[:] = simulation.read()
        state.spent[:] += state.speed.sum() * STEP_SECONDS / 1000, *simulation.emitted()
        state.step[:] += 1
        simulation.ended = state.step[0] >= self.config.horizon

    def _caps(self, state: Ring, actions: Array) -> list[float]:
        """Each controlled car's maximum speed. The highest action sets none."""
        top, free = self.config.v_max, self.config.max_speed
        return [free if action == top else action * self._fifth for action in actions.tolist()]

    def _on_lattice(self, state: Ring) -> tuple[Array, Array]:
        """Each car's cell and its speed in fifths. Of two in one cell, the front one moves up."""
        order = np.arange(self.config.cars)
        cells = np.floor(state.front[0] * (self._cells / self.config.length)).astype(np.int64)
        slack = np.maximum.accumulate(cells - order)
        slack = np.maximum(slack, slack[-1] - (self._cells - self.config.cars))  # Round the end.
        speeds = np.minimum(np.rint(state.speed[0] / self._fifth), self.config.v_max)
        return (slack + order) % self._cells, speeds.astype(np.int64)

    def cars(self, state: Ring) -> Cars:
        cells, speeds = self._on_lattice(state)
        return Cars.fixed(cells[None], speeds[None], self._driven)

    def extract(self, state: Ring, envs: Array) -> dict[str, Array]:
        raise InputError("The SUMO ring's state cannot be saved. Plan on the lattice.")


ENTRY = Entry("SumoRing", SumoTask, base="PaceCar")
