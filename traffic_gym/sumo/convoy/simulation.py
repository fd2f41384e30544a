"""The running SUMO simulation of Convoy's and Freeway's straight road."""

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.task.cars import Cars
from traffic_gym.roads.convoy.state import TOP_SPEED, TRUCK, Setup
from traffic_gym.sumo.convoy import scenario
from traffic_gym.sumo.session import Session

_NO_CHECKS = 0  # The SUMO speed mode in which a car obeys any commanded speed.
_NO_CHANGES = 0  # The SUMO lane change mode in which a car keeps its lane.
_DEFAULT_MODE = 1621  # SUMO's default lane change mode.
_LEADER_CLEARANCE = 20  # Metres. A human who is closer behind the leaders keeps its lane.


class Simulation(Session):
    """A simulation in which we command the leaders and controlled cars, and SUMO the rest."""

    def __init__(
        self, owner: object, setup: Setup, cars: Cars, drivers: dict[str, Array], seed: int
    ) -> None:
        """`drivers` holds the IDM parameters under SUMO's names, each as an array by car id."""
        self._setup, self._cars, self._drivers, self._seed = setup, cars, drivers, seed
        self._names = list(map(str, cars.id.tolist()))
        self._origin = TRUCK - float(cars.position.min())  # Our position 0, on SUMO's road.
        self.commanded = cars.controlled & setup.obeys | (cars.id < setup.lanes)
        self._keeps_lane = np.zeros(len(cars.id), bool)
        super().__init__(owner, setup.step_seconds)

    def _start(self) -> None:
        setup, cars = self._setup, self._cars
        # Twice as far as any car can get, so none leaves if the env is stepped past its horizon.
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
        """Move the `changed` cars to `lane`, take a step, and return the number of new collisions.

        All arrays are by car id. `speed` applies only to the `commanded` vehicles.
        """
        vehicle, names = self._sumo.vehicle, self._names
        for car in np.flatnonzero(changed).tolist():
            vehicle.moveTo(names[car], f"{scenario.EDGE}_{lane[car]}", self._origin + position[car])
        for car in np.flatnonzero(self.commanded).tolist():
            vehicle.setSpeed(names[car], float(speed[car]))
        rearmost = position[: self._setup.lanes].min()  # No follower may pass a leader.
        keeps_lane = self.commanded | (position > rearmost - _LEADER_CLEARANCE)
        keeps_lane |= self._setup.lane_change_gain == np.inf
        for car in np.flatnonzero(keeps_lane != self._keeps_lane).tolist():
            vehicle.setLaneChangeMode(names[car], _NO_CHANGES if keeps_lane[car] else _DEFAULT_MODE)
        self._keeps_lane = keeps_lane
        return self._advance()

    def read(self) -> tuple[Array, Array, Array]:
        """Return the positions, speeds and lanes, by car id."""
        vehicle, names = self._sumo.vehicle, self._names
        position = np.array(list(map(vehicle.getLanePosition, names))) - self._origin
        speed = np.array(list(map(vehicle.getSpeed, names)))
        has_lanes = self._setup.lanes > 1
        lane = np.array(list(map(vehicle.getLaneIndex, names))) if has_lanes else self._cars.lane
        return position, speed, lane

    def followers_fuel(self) -> float:
        """Return the grams of fuel that the followers used in the last step, by SUMO's model."""
        leaders = sum(map(self._sumo.vehicle.getFuelConsumption, self._names[: self._setup.lanes]))
        return self._emissions_on([scenario.EDGE])[0] - leaders * self._step_seconds / 1000
