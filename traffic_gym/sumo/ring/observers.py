"""Observing the SUMO ring as the task that a policy was made for: PaceCar or RingRoad.

SUMO's cars are placed on that task's road, and the task's own code observes them. Thus the two
observations cannot differ.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from traffic_gym.catalog import CATALOG
from traffic_gym.core.arrays import Array
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.engine.runtime.bare_roads import BareRoads
from traffic_gym.engine.task.cars import Scenery
from traffic_gym.engine.task.registry import Entry
from traffic_gym.engine.task.task import Task
from traffic_gym.roads.ring_road.task import RingRoad
from traffic_gym.sumo.ring.config import STEP_SECONDS, SumoConfig, SumoRoadConfig

# Built here, because a user may have registered another task as "RingRoad".
RING_ROAD = Entry("RingRoad", RingRoad, shipped=next(r for r in CATALOG if r.name == "RingRoad"))


class Observer(ABC):
    scenery: Scenery

    def __init__(self, config: SumoConfig, task: Task[Any]) -> None:
        self._config, self.task, self._roads = config, task, BareRoads(task, 1)
        self._roads.start(np.zeros(1, np.uint64))

    def observations(self, fronts: Array, speeds: Array) -> Array:
        self.task.place(self._roads.state, self.cars(fronts, speeds))
        return self._roads.look()[0]

    @abstractmethod
    def cars(self, fronts: Array, speeds: Array) -> tuple[Array, Array]:
        """Convert SUMO's metres and m/s to positions and speeds in the task's units."""


class _AsPaceCar(Observer):
    def __init__(self, config: SumoConfig) -> None:
        super().__init__(config, make_task("PaceCar", config.lattice))
        self._cells, self._speed_unit = self.task.config.length, config.top_speed / config.v_max
        self.scenery = Scenery(
            self._cells,
            config.v_max,
            speed_unit="fifths of top speed",
            cell_metres=config.standing_metres,
            step_seconds=STEP_SECONDS,
            speed_in_si=self._speed_unit,
            measures_in_si=True,
        )

    def cars(self, fronts: Array, speeds: Array) -> tuple[Array, Array]:
        """Round to cells and fifths of top speed. A car in an occupied cell moves forward."""
        config, order = self._config, np.arange(self._config.cars)
        cells = np.floor(fronts * (self._cells / config.length)).astype(np.int64)
        free_behind = np.maximum.accumulate(cells - order)  # Empty cells behind each car.
        # Cars that are pushed past the end of the ring push the first cars on in turn.
        free_behind = np.maximum(free_behind, free_behind[-1] - (self._cells - config.cars))
        fifths = np.minimum(np.rint(speeds / self._speed_unit), config.v_max)
        return (free_behind + order) % self._cells, fifths.astype(np.int64)


class _AsRingRoad(Observer):
    def __init__(self, config: SumoRoadConfig) -> None:
        road = make_task(RING_ROAD, {**config.seen_as.model_dump(), "warmup": 0})
        road.setup = road.setup._replace(standing=float(config.standing_metres))
        super().__init__(config, road)
        self.scenery = replace(self.task.scenery, car_cells=config.car_metres)

    def cars(self, fronts: Array, speeds: Array) -> tuple[Array, Array]:
        return fronts % self._config.length, speeds


def observer_for(config: SumoConfig) -> Observer:
    return _AsRingRoad(config) if isinstance(config, SumoRoadConfig) else _AsPaceCar(config)
