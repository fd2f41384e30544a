"""The straight road, running in SUMO."""

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.task.cars import Cars
from traffic_gym.roads.convoy.state import TOP_SPEED, TRUCK, Setup
from traffic_gym.sumo.convoy import scenario
from traffic_gym.sumo.session import Session

_NO_CHECKS = _NO_CHANGES = 0  # SUMO's speed mode and lane change mode.
_OWN_CHANGES = 1621  # Its usual one.
_BEHIND_THE_LEADERS = 20  # Metres. A human who is not so far back keeps its lane.


class Simulation(Session):
    """A vehicle's name is its id. The leaders and the controlled cars follow our commands."""

    def __init__(
        self, owner: object, setup: Setup, cars: Cars, drivers: dict[str, Array], seed: int
    ) -> None:
        """`drivers` has each id's IDM values, under SUMO's names."""
        self._setup, self._cars, self._drivers, self._seed = setup, cars, drivers, seed
        self._names = list(map(str, cars.id.tolist()))
        self._origin = TRUCK - float(cars.position.min())
        self.commanded = cars.controlled & setup.obeys | (cars.id < setup.lanes)
        self._keeps_lane = np.zeros(len(cars.id), bool)
        super().__init__(owner, setup.step_seconds)

    def _start(self) -> None:
        setup, cars = self._setup, self._cars
        # Twice as far as any can get, so that one which is stepped past the horizon stays.
        metres = self._origin + cars.position.max() + 2 * TOP_SPEED * (setup.seconds + 60)
        files = (
            scenario.network(setup.lanes, metres),
            scenario.routes(setup, cars, self._drivers, self._origin),
        )
        options = {"seed": self._seed, "no-warnings": "true", "step-method.ballistic": "true"}
        options["lanechange.overtake-right"] = "true"  # As our drivers do.
        self._load(*files, len(self._names), options)
        for car in np.flatnonzero(self.commanded):
            self._sumo.vehicle.setSpeedMode(self._names[car], _NO_CHECKS)

    def step(self, position: Array, lane: Array, changed: Array, speed: Array) -> int:
        """Put the `changed` cars in their lanes, and move. Returns the collisions that began.

        All arrays are by id. Of `speed`, only that of the vehicles that are `commanded` counts.
        """
        vehicle, names = self._sumo.vehicle, self._names
        for car in np.flatnonzero(changed).tolist():
            vehicle.moveTo(names[car], f"{scenario.EDGE}_{lane[car]}", self._origin + position[car])
        for car in np.flatnonzero(self.commanded).tolist():
            vehicle.setSpeed(names[car], float(speed[car]))
        rearmost = position[: self._setup.lanes].min()  # No follower may pass a leader.
        keeps_lane = self.commanded | (position > rearmost - _BEHIND_THE_LEADERS)
        keeps_lane |= self._setup.lane_change_gain == np.inf
        for car in np.flatnonzero(keeps_lane != self._keeps_lane).tolist():
            vehicle.setLaneChangeMode(names[car], _NO_CHANGES if keeps_lane[car] else _OWN_CHANGES)
        self._keeps_lane = keeps_lane
        return self._advance()

    def read(self) -> tuple[Array, Array, Array]:
        """Each id's position, speed and lane."""
        vehicle, names = self._sumo.vehicle, self._names
        position = np.array(list(map(vehicle.getLanePosition, names))) - self._origin
        speed = np.array(list(map(vehicle.getSpeed, names)))
        has_lanes = self._setup.lanes > 1
        lane = np.array(list(map(vehicle.getLaneIndex, names))) if has_lanes else self._cars.lane
        return position, speed, lane

    def followers_fuel(self) -> float:
        """The grams of the last step, by SUMO's own model."""
        leaders = sum(map(self._sumo.vehicle.getFuelConsumption, self._names[: self._setup.lanes]))
        return self._emitted_on([scenario.EDGE])[0] - leaders * self._step_seconds / 1000
