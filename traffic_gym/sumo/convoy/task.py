"""Convoy and Freeway with SUMO's drivers.

Convoy's own code starts the episode, limits the controlled cars' commands, observes and measures.
SUMO moves all vehicles, and decides what the humans do.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any, ClassVar

import numpy as np
from gymnasium.error import ResetNeeded

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, refused
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.engine.probe import warn_of_faults
from traffic_gym.engine.task.features import Metric
from traffic_gym.engine.task.registry import Entry
from traffic_gym.engine.task.task import Task
from traffic_gym.roads.convoy import id_order, initial_state, kernel, observer, state
from traffic_gym.roads.convoy.config import MOBIL
from traffic_gym.roads.convoy.state import Convoys, Scratch
from traffic_gym.roads.convoy.task import Convoy
from traffic_gym.roads.parts.fuel import per_km
from traffic_gym.roads.parts.idm import CIRCLES
from traffic_gym.sumo.convoy.simulation import Simulation

_MOST_CARS = 10_000
_MOBIL_FIELDS = ("politeness", "lane_change_gain")


class InSumo(Convoy):
    """A mixin that replaces the dynamics of Convoy, or of a subclass, with SUMO's."""

    most_envs = 1
    start_options: ClassVar[tuple[str, ...]] = ()

    def __init__(self, config: Any) -> None:
        if config.cars > _MOST_CARS:
            raise refused("cars", f"{config.cars} is not allowed in SUMO. Use at most 10,000.")
        if abs(1000 * config.step_seconds - round(1000 * config.step_seconds)) > 1e-6:
            raise refused("step_seconds", "SUMO needs a whole number of milliseconds.")
        for name, value, usual in zip(_MOBIL_FIELDS, config.mobil, MOBIL, strict=True):
            if value not in (usual, math.inf):
                raise refused(name, "SUMO's humans change lanes by its own model. Leave it out.")
        super().__init__(config)
        self._change_road(humans_steer=False)
        self._check_braking()

    def _check_braking(self) -> None:
        road, column = self.road, list(CIRCLES).index("decel")
        fitted = road.fitted_drivers[:, column]
        decel = max(*(fitted if len(fitted) else road.driver_ranges[column]), road.decel)
        if 0 < road.max_braking < decel:
            raise refused(
                "max_braking",
                f"SUMO lets a driver brake by its decel, which is up to {decel:g} here, whatever "
                "the limit. Use at least that.",
            )

    def _change_road(self, **changes: Any) -> None:
        self.road, self.setup = self.road._replace(**changes), self

    def start_kernel(self, roads: Convoys, scratch: Scratch, first: int, last: int) -> None:
        initial_state.start(self.road, roads, scratch, first, last)
        if len(roads.key) > 1:  # Real batches have one env. This one only tests a user's code.
            return
        road, cars = self.road, self.cars(roads).row(0)
        slots = self._slots_by_id(roads)
        by_id = [initial_state.driver_of(road, roads, 0, slot, False) for slot in slots]
        drivers = dict(zip(CIRCLES, np.transpose(by_id), strict=True))
        for name in ("accel", "tau"):  # Convoy stores these in single precision.
            drivers[name] = drivers[name].astype(np.float32).astype(float)
        Simulation(roads.key, road, cars, drivers, int(roads.key[0]) % 2**31)

    def step_kernel(
        self,
        roads: Convoys,
        scratch: Scratch,
        first: int,
        last: int,
        moving: bool,
        actions: Array,
        observations: Array,
        measures: Array,
    ) -> None:
        if moving:
            self._move(roads, scratch, actions[0].ravel())
        for road in range(first, last):
            observer.observe(self.road, roads, road, scratch, observations[road])
            kernel.measure(self.road, roads, road, scratch, moving, measures)
            totals = roads.totals[road]
            measures[-1, road] = per_km(totals[state.SUMO_GRAMS], totals[state.METRES])

    def _move(self, roads: Convoys, scratch: Scratch, actions: Array) -> None:
        simulation = Simulation.of(roads.key)
        if simulation is None:
            raise ResetNeeded("This env's simulation is closed, or it is a copy. Call reset().")
        totals, before = roads.totals[0], self.cars(roads)
        kernel.decide(self.road, roads, 0, scratch, actions)
        slots = self._slots_by_id(roads)
        chosen_lane = np.searchsorted(roads.first[0], slots, "right") - 1
        changed, wanted = chosen_lane != before.lane[0], scratch.new_speed[slots]
        collisions = simulation.step(before.position[0], chosen_lane, changed, wanted)
        totals[state.EMERGENCY_STOPS] += collisions
        position, speed, lane = simulation.read()
        totals[state.LANE_CHANGES] += (lane != chosen_lane).sum()
        totals[state.SUMO_GRAMS] += simulation.followers_fuel()
        ids = id_order.rearrange(self.road, roads, 0, position, lane)
        vehicles, seconds = roads.vehicles[0, :, : len(ids)], self.road.step_seconds
        vehicles[state.STEP_SPEED] = (position - before.position[0])[ids] / seconds
        vehicles[state.ACCELERATION] = (speed - before.speed[0])[ids] / seconds
        vehicles[state.SPEED] = speed[ids]
        roads.step[:] += 1
        simulation.ended = roads.step[0] >= self.config.horizon

    def _slots_by_id(self, roads: Convoys) -> Array:
        return np.argsort(roads.tags[0, state.ID, : self._count])

    def extract(self, roads: Convoys, envs: Array) -> dict[str, Array]:
        raise InputError("A state in SUMO cannot be saved. Plan on the task itself.")


@cache
def _sumo_subclass(task: type[Convoy]) -> type[Convoy]:
    # SUMO makes no emergency stops: its vehicles collide.
    own = (Metric("collisions", "last") if m.name == "emergency_stops" else m for m in task.metrics)
    parts = {"metrics": (*own, Metric("sumo_fuel", "last")), "__doc__": task.__doc__}
    return type(f"{task.__name__}InSumo", (InSumo, task), parts)


def convoy_in_sumo(entry: Entry, fields: Mapping[str, Any]) -> tuple[Task[Any], str]:
    """Build Convoy, Freeway or a variant in SUMO, and an empty note: no other road stands in."""
    warn_of_faults(make_task(entry, fields))
    name, source = f"Sumo{entry.road}", _sumo_subclass(entry.task_class)
    in_sumo = replace(entry, name=name, source=source, module=None, base=entry.road)
    return make_task(in_sumo, fields), ""
