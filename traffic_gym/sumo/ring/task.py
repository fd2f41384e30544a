"""The SUMO ring as a task, which a policy sees as PaceCar or as RingRoad."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, refused
from traffic_gym.engine.task.cars import Cars
from traffic_gym.engine.task.features import COMMON_METRICS, Metric
from traffic_gym.engine.task.readings import read_on_rings
from traffic_gym.engine.task.registry import Entry
from traffic_gym.engine.task.task import Task, Zeros
from traffic_gym.engine.task.view import Rule, View
from traffic_gym.roads.parts.fuel import per_km
from traffic_gym.sumo.ring.config import STEP_SECONDS, SumoConfig, SumoRoadConfig
from traffic_gym.sumo.ring.observers import observer_for
from traffic_gym.sumo.ring.scenario import VARIED
from traffic_gym.sumo.ring.simulation import Simulation

_STOPPED_SPEED = 0.1  # m/s


class Ring(NamedTuple):
    """The state last read from SUMO. The first axis is the env, of which there is only one."""

    key: Array  # The episode's random key. The array also identifies the env's `Simulation`.
    step: Array
    front: Array  # Metres, not wrapped at the ring's end.
    speed: Array  # m/s
    spent: Array  # Totals since the warm-up: km driven, grams of fuel, grams of CO2.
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
    action_help = "The car's maximum speed, in fifths of the top speed."
    reward_help = "The mean speed of all cars over the top speed."

    def __init__(self, config: SumoConfig) -> None:
        super().__init__(config)
        self._observer = observer_for(config)
        self.setup, self.agents, self.scenery = self, config.agents, self._observer.scenery
        self.features = self._observer.task.features
        self.action_parts = self._observer.task.action_parts
        self._controlled = np.arange(self.agents) * config.cars // max(self.agents, 1)

    @property
    def fractional_features(self) -> Collection[str]:
        return self._observer.task.fractional_features

    def baselines(self) -> Mapping[str, Rule | Path]:
        """Return the observed task's baselines, less "published", PaceCar's human driving."""
        if self.entry.shipped:
            return super().baselines()
        own = self._observer.task.baselines()
        return {name: baseline for name, baseline in own.items() if name != "published"}

    @property
    def _task_for_rules(self) -> Task[Any]:
        return self if self.entry.shipped else self._observer.task  # PaceCar's length is in cells.

    def uncontrolled_rule(self) -> Rule:
        return _without_cap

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
        if len(state.key) > 1:  # Real batches have one env. This one only tests a user's code.
            state.front[:] = self.config.queue
            return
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
        if self.agents:
            observations[:] = self._observer.observations(state.front[0], state.speed[0])
        mean_speed, (kilometres, *grams) = state.speed.mean(), state.spent[0]
        flow = 3600 * mean_speed * config.cars / config.length
        stopped = (state.speed < _STOPPED_SPEED).mean()
        emitted = [per_km(spent, 1000 * kilometres) for spent in grams]
        metrics = flow, mean_speed, stopped, *emitted, state.collisions[0]
        measures.T[:] = mean_speed / config.top_speed, *metrics

    def _move(self, state: Ring, actions: Array) -> None:
        simulation = Simulation.of(state.key)
        if simulation is None:
            raise ResetNeeded("This env's simulation is closed, or it is a copy. Call reset().")
        state.collisions[:] = 0
        for part in np.arange(0, self.config.step_seconds, STEP_SECONDS).tolist():
            time = int(state.step[0]) * self.config.step_seconds + part
            caps = zip(self._controlled.tolist(), self._caps(state, actions, time), strict=True)
            state.collisions[:] += simulation.step(dict(caps))
            state.front[:], state.speed[:] = simulation.read()
            state.spent[:] += state.speed.sum() * STEP_SECONDS / 1000, *simulation.emissions()
        state.step[:] += 1
        simulation.ended = state.step[0] >= self.config.horizon

    def _caps(self, state: Ring, actions: Array, time: float) -> list[float]:
        """Return each controlled car's speed cap for half a second. The top action sets none."""
        top, no_cap = self.action_count - 1, self.config.max_speed
        per_level = self.config.top_speed / top
        return [no_cap if action == top else action * per_level for action in actions.tolist()]

    def cars(self, state: Ring) -> Cars:
        cars = self._observer.cars(state.front[0], state.speed[0])
        position, speed = (np.tile(values, (len(state.key), 1)) for values in cars)
        return Cars.fixed(position, speed, self._controlled)

    @property
    def _reads_in_si(self) -> bool:
        return True

    def read_controlled(self, state: Ring, out: Array) -> None:
        sizes = float(self.config.length), float(self.config.car_metres)
        read_on_rings(state.front[..., None], state.speed[..., None], self._controlled, *sizes, out)

    def extract(self, state: Ring, envs: Array) -> dict[str, Array]:
        raise InputError("The SUMO ring's state cannot be saved. Plan on its task.")


def _without_cap(view: View) -> Array:
    return np.full(view.shape, view.task.action_count - 1)


class SumoRoadTask(SumoTask):
    """One car dissolves a jam on a ring in SUMO, which it observes unrounded once a second."""

    config_class = SumoRoadConfig
    action_help = "A cap on the speed, from 0 to `levels` equal shares of the top speed."

    def new_state(self, envs: int, zeros: Zeros) -> Ring:
        if self.config.task != self.entry.defaults["task"]:
            raise refused("task", "an env keeps the one that it was made with. Make a new env.")
        return super().new_state(envs, zeros)

    def fields_told(self, trained_on: str) -> Any:
        return self._observer.task.fields_told(trained_on)

    def hint_for_actions(self, count: int) -> str:
        return self._observer.task.hint_for_actions(count)

    def gaps_and_speeds_ahead(self, cars: Cars) -> tuple[Array, Array]:
        return self._observer.task.gaps_and_speeds_ahead(cars)


ENTRY = Entry("SumoRing", SumoTask, base="PaceCar")
