"""Roads with a variant's (user's) functions, imperfect sensors, and drivers who may not comply.

Variants can be stacked. An action goes through their `action` functions, the last variant's first,
and is then replaced for cars that do not comply. An observation goes through their `observation`
functions in the opposite order, and then through the sensors.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array, writable_copy
from traffic_gym.engine.compiler.outputs import REWARD
from traffic_gym.engine.runtime.actions import check_actions
from traffic_gym.engine.runtime.bare_roads import BareRoads
from traffic_gym.engine.task.config import disturbances
from traffic_gym.engine.task.registry import Change
from traffic_gym.engine.task.task import Task, action_kind_under
from traffic_gym.engine.task.view import View
from traffic_gym.engine.variants import functions
from traffic_gym.engine.variants.episode_noise import EpisodeGenerator, EpisodeNoise
from traffic_gym.engine.variants.sensors import Sensors
from traffic_gym.engine.variants.traffic import Before, Memory, Moment, Traffic

_SHOWN = "shown"  # Names a variant's observation, as "base" names the road's own.


def is_varied(task: Task[Any]) -> bool:
    return bool(task.entry.changes or disturbances(task.config))


class VariedRoads:
    """A wrapper with the interface of `BareRoads`. A plain task skips it, and so pays nothing."""

    def __init__(self, task: Task[Any], roads: BareRoads) -> None:
        self.task, self.roads = task, roads
        self._keys, self._steps = np.zeros(roads.size, np.uint64), np.zeros(roads.size, np.int64)
        self._memory, self._envs = Memory(roads.size), np.arange(roads.size)
        active = disturbances(task.config) if task.agents else {}
        self._compliance = active.get("compliance", 1)
        self._fallback_rule: Any = None  # Drives the cars that do not comply.
        self._sensors = _sensors(task, roads.size, active)
        self._has_action_or_driver = bool(task.entry.actor or task.entry.driver)
        self._local_rewards: Array | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_fallback_rule": None}  # A lambda would not pickle.

    def __setstate__(self, saved: dict[str, Any]) -> None:
        vars(self).update({name: writable_copy(value) for name, value in saved.items()})

    def start(self, keys: Array, exact: Any = None) -> None:
        """Begin an episode for each key. `exact` places every car, as parsed by `parse_start`."""
        self.roads.start(keys, exact)
        self._keys, self._steps = keys.copy(), np.zeros_like(self._steps)
        self._memory.arrays.clear()
        if self.task.entry.driver and exact is None:
            self._warm_up()

    def restart(self, envs: Array, keys: Array, exact: Any = None) -> None:
        """Begin new episodes in `envs` only."""
        fresh = VariedRoads(self.task, BareRoads(self.task, len(envs), self.roads.threads))
        fresh.start(keys, exact)
        self.roads.insert(envs, fresh.roads.extract())
        self._keys[envs], self._steps = keys, np.where(np.isin(self._envs, envs), 0, self._steps)
        self._memory.replace(envs, fresh._memory.arrays)

    def first_look(self, envs: Array) -> tuple[Array, Array]:
        """Return observations and measures after a reset of `envs`. Others keep their memory."""
        self._memory.writing = np.isin(self._envs, envs)
        try:
            outputs = self.roads.first_look(envs)
            observations, measures = self._apply_functions(None, self.roads.no_actions, *outputs)
        finally:
            self._memory.writing = None
        for name, true in self._sensor_inputs(observations):
            self._sensors[name].restart(true, self._noise("sensors"), envs, self._empty_slots)
        return self.observations(), measures

    def step(self, actions: Array) -> tuple[Array, Array]:
        actions = self._apply_compliance(self._apply_action_functions(actions))
        if self.task.entry.driver:
            self._apply_driver()
        before = self._before() if self._changes else None
        observations, measures = self.roads.step(actions)
        self._steps = self._steps + 1
        last_ids = self._memory.arrays.get("cars in slots")
        observations, measures = self._apply_functions(before, actions, observations, measures)
        new_cars = None if last_ids is None else last_ids != self._memory.arrays["cars in slots"]
        for name, true in self._sensor_inputs(observations):
            self._sensors[name].read(true, self._noise("sensors"), new_cars, self._empty_slots)
        if self._sensors:
            return self.observations(), measures
        read_again = observations is self._base and self._compliance < 1
        return observations.copy() if read_again else observations, measures

    def observations(self) -> Array:
        if _SHOWN in self._sensors:
            return self._sensors[_SHOWN].shown()
        if self._has_own_observation:
            return self._memory.arrays[self._key(_SHOWN)].copy()
        return self.base_observations()

    def base_observations(self) -> Array:
        if self._sensors:
            return self._sensors["base"].shown()
        # Unless a variant replaces it, `step` gives `_base` to a caller who may change it. So
        # observe again in that case.
        return self._base.copy() if self._has_own_observation else self.roads.observations()

    def local_rewards(self) -> Array:
        if self._local_rewards is None:
            return self.roads.local_rewards()
        return self._local_rewards.copy()

    def extract(self) -> dict[str, Array]:
        """Copy the variant's memory and the sensors' buffers, with the env as the first axis."""
        kept = {name: array.copy() for name, array in self._memory.arrays.items()}
        readings = {self._key(f"{n} sensors"): s.extract() for n, s in self._sensors.items()}
        marker = self._key("is whole")  # Tells `resume` that this same variant saved the state.
        return {**kept, **readings, marker: np.ones(self.roads.size, bool)}

    def resume(self, keys: Array, steps: Array, kept: Mapping[str, Array]) -> Array:
        """Restore what `extract` returned, once the roads have their state, and observe."""
        self._keys = np.resize(keys, self.roads.size)
        self._steps = np.resize(steps, self.roads.size)
        memory = {name: array for name, array in kept.items() if not name.endswith(" sensors")}
        self._memory.replace(self._envs, memory)
        if self._key("is whole") not in kept:  # Saved by another variant, or by the base task.
            return self.first_look(self._envs)[0]
        self._set_base(self.roads.look()[0])
        for name, sensors in self._sensors.items():
            sensors.insert(kept[self._key(f"{name} sensors")])
        return self.observations()

    @property
    def _changes(self) -> tuple[Change, ...]:
        return self.task.entry.changes

    @property
    def _has_own_observation(self) -> bool:
        return bool(self.task.entry.observer and self.task.agents)

    def _key(self, name: str) -> str:
        return f"{self.task.name} {name}"

    def _noise(self, purpose: str) -> EpisodeNoise:
        return EpisodeNoise(self._keys, self._steps, purpose)

    def _sensor_inputs(self, observations: Array) -> list[tuple[str, Array]]:
        return [(name, observations if name == _SHOWN else self._base) for name in self._sensors]

    def _set_base(self, observations: Array) -> None:
        self._base = observations
        self._empty_slots = observations[..., 0] <= 0 if self.task.has_slots else None

    def _before(self) -> Before:
        roads, changes_lane = self.roads, self.task.scenery.lanes > 1
        if "speed" in self.task.car_arrays and (not changes_lane or "lane" in self.task.car_arrays):
            lane = roads.car_array("lane") if changes_lane else None
            return Before(roads.car_array("speed"), None, lane)
        cars = roads.cars()
        return Before(cars.speed, cars.id, cars.lane)

    def _apply_functions(
        self, before: Before | None, actions: Array, observations: Array, measures: Array
    ) -> tuple[Array, Array]:
        """Apply the reward and observation functions. `before` is None after a reset."""
        self._set_base(observations)
        if self._sensors and self.task.has_slots:
            self._memory.keep("cars in slots", self.roads.car_ids())
        moment = self._moment(before, actions, observations, measures)
        terms: dict[str, Array] = {}
        for index, change in enumerate(self._changes):
            if change.action or change.driver:
                self._save_moment(index, moment)
            team = None
            if change.reward and before is not None:
                filled = (
                    np.ones(actions.shape[:2], bool)
                    if self._empty_slots is None
                    else ~self._empty_slots
                )
                with self._traffic(index, "reward", moment) as traffic:
                    team, terms, self._local_rewards = functions.rewards(change, traffic, filled)
            if change.observation and self.task.agents:
                with self._traffic(index, "observation", moment) as traffic:
                    observed = functions.observations(change, traffic, self._empty_slots)
                moment = moment._replace(observations=observed)
            if team is not None:  # Written last, so that both functions see the base's reward.
                measures[REWARD] = team
        if self._has_own_observation:
            self._save_shown(moment.observations)
        term_metrics = self.task.metrics[len(self.roads.task.metrics) :]
        names = [metric.name.removeprefix("reward_") for metric in term_metrics]
        rows = [terms.get(name, np.zeros(self.roads.size)) for name in names]
        return moment.observations, np.vstack([measures, *rows]) if rows else measures

    def _save_shown(self, observations: Array) -> None:
        shape = self.task.observation_shape
        if shape and observations.shape[2:] != shape:
            change = next(c for c in reversed(self._changes) if c.observation)
            problem = f"the shape {observations.shape[2:]} for a car, after {shape}"
            raise functions.wrong_result(change, "observation", problem)
        self._memory.keep(self._key(_SHOWN), observations)

    def _save_moment(self, index: int, moment: Moment) -> None:
        """Keep this step's inputs and outputs, for action and driver functions in the next step."""
        before = moment.before or self._before()
        parts = {**before._asdict(), "actions": moment.actions, "observations": moment.observations}
        for name, values in {**parts, "measures": moment.measures.T}.items():
            if values is not None:
                self._memory.keep(f"{self._changes[index].name} last {name}", values)

    def _saved_moment(self, index: int) -> Moment:
        def last(name: str) -> Any:
            return self._memory.arrays.get(f"{self._changes[index].name} last {name}")

        before = Before(*map(last, Before._fields))
        return self._moment(before, last("actions"), last("observations"), last("measures").T)

    def _moment(self, before: Before | None, *actions_and_outputs: Array) -> Moment:
        return Moment(self._keys, self._steps, self._memory, before, *actions_and_outputs)

    @contextmanager
    def _traffic(self, index: int, part: str, moment: Moment) -> Iterator[Traffic]:
        scope = f"{self._changes[index].name}.{part}"
        traffic = Traffic(self.roads, moment, scope, purpose=f"{index} {part}")
        yield traffic
        traffic.expire()

    def _apply_action_functions(self, actions: Array) -> Array:
        if not (self._has_action_or_driver and self.task.agents):
            return actions if self.task.agents else self.roads.no_actions
        for index, change in reversed(list(enumerate(self._changes))):
            if change.action:
                below = action_kind_under(self._changes[:index], self.roads.task.action_kind)
                with self._traffic(index, "action", self._saved_moment(index)) as traffic:
                    actions = functions.actions(change, traffic, actions, below, self._empty_slots)
        return actions

    def _apply_compliance(self, actions: Array) -> Array:
        if self._compliance == 1:
            return actions
        task, noise = self.roads.task, self._noise("compliance")
        complies = noise.uniform(task.agents) < self._compliance
        self._fallback_rule = self._fallback_rule or task.uncontrolled_rule()
        random: Any = EpisodeGenerator(noise)
        fallback = np.asarray(self._fallback_rule(View(task, self._base, random)))
        if not task.action_count:  # Round as a policy's actions are rounded.
            fallback = fallback.astype(np.float32)
        fallback = check_actions(fallback, (self.roads.size,), task.agents, task.action_kind)
        return np.where(complies[..., None] if fallback.ndim == 3 else complies, actions, fallback)

    def _apply_driver(self) -> None:
        index = max(index for index, change in enumerate(self._changes) if change.driver)
        moment = self._saved_moment(index)
        assert moment.before
        with self._traffic(index, "driver", moment) as traffic:
            speeds = functions.speeds(self._changes[index], traffic, moment.before.speed.shape)
        self.roads.task.take_speeds(self.roads.state, speeds)

    def _warm_up(self) -> None:
        """Run the uncontrolled warm-up from Python, since a kernel cannot call a user's driver."""
        roads, index = self.roads, max(i for i, change in enumerate(self._changes) if change.driver)
        top_speed_actions = roads.no_actions + roads.task.action_count - 1
        before, outputs = None, roads.look()
        for step in range(-self.task.config.warmup, 0):
            self._steps = np.full(roads.size, step)
            self._save_moment(index, self._moment(before, top_speed_actions, *outputs))
            self._apply_driver()
            before, outputs = self._before(), roads.step(top_speed_actions)
        self._steps = np.zeros_like(self._steps)
        roads.task.end_warmup(roads.state)


def _sensors(task: Task[Any], envs: int, active: Mapping[str, Any]) -> dict[str, Sensors]:
    """Build sensors for the road's own observation, which baselines read, and for a variant's."""
    errors = active.get("sensor_noise", 0), active.get("sensor_delay", 0)
    if not any(errors):
        return {}
    rows, features = (envs, task.agents), len(task.features)
    sensors = {"base": Sensors((*rows, features), range(task.has_slots, features), *errors)}
    if task.entry.observer:
        # Noise skips a leading `filled` flag, and the config values that end the row. `told`
        # counts these. A change that only appends them leaves the flag in place.
        changes = task.entry.changes
        has_flag = task.has_slots and not any(c.observation and not c.told for c in changes)
        end = math.prod(task.observation_shape) - sum(change.told for change in changes)
        sensors[_SHOWN] = Sensors((*rows, *task.observation_shape), range(has_flag, end), *errors)
    return sensors
