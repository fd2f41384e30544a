"""The running SUMO simulation of the ring."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.sumo.ring import attributes, scenario
from traffic_gym.sumo.ring.config import STEP_SECONDS, SumoConfig
from traffic_gym.sumo.session import Session, stderr_to

_MAX_CAP_DECEL = 2.0  # m/s^2: a speed cap never asks for harder braking.
_TRIAL_STEPS = 10


class Simulation(Session):
    """A simulation of the ring, in which car i + 1 is ahead of car i."""

    _readings: ClassVar[list[tuple[Array, list[float]]] | None] = None

    def __init__(self, owner: object, config: SumoConfig, factors: Array, seed: int) -> None:
        self._config, self._factors, self._seed = config, factors, seed
        self._cars, self._fronts = [str(car) for car in range(config.cars)], config.queue
        super().__init__(owner, STEP_SECONDS)
        if self._readings:
            self._readings.clear()

    @classmethod
    @contextmanager
    def recording(cls) -> Iterator[list[tuple[Array, list[float]]]]:
        """Yield a list that collects the results of `read`. Each new episode empties it."""
        cls._readings = []
        try:
            yield cls._readings
        finally:
            cls._readings = None

    def _start(self) -> None:
        sumo, config = self._sumo, self._config
        attributes.check_names(config, sumo.SUMO_DATA_HOME)
        self._burns_fuel = True
        if isinstance(config.drivers, dict):
            for note in self._try_drivers():
                warnings.warn(f"drivers: {note}", stacklevel=1)
        self._load_ring({"no-warnings": "true"})

    def _try_drivers(self) -> list[str]:
        """Run a user's drivers briefly with SUMO's warnings on, and return notes for the user."""
        sumo, config = self._sumo, self._config
        logged, fuel = self._load_ring({}), 0.0
        try:
            fastest = max(map(sumo.vehicle.getSpeedFactor, self._cars)) * config.top_speed
            with stderr_to(Path(os.devnull)):
                for _ in range(_TRIAL_STEPS):
                    sumo.simulationStep()
                    fuel += self.emissions()[0]
        finally:
            sumo.close()
        notes = attributes.ignored_attribute_notes(config, sumo.SUMO_DATA_HOME)
        # Each car has a type of its own, so SUMO repeats each warning for every car.
        notes += [
            f"SUMO warns: {line}" for line in logged if "'type-0'" in line or "type-" not in line
        ]
        if fastest > config.max_speed:
            notes.append(f"a speedFactor asks for more than the ring's {config.max_speed:g} m/s.")
        if not fuel:
            self._burns_fuel = False
            notes.append("their emission class gives no fuel, so `fuel` is NaN.")
        return notes

    def _load_ring(self, options: dict[str, Any]) -> list[str]:
        config = self._config
        files = scenario.network(config), scenario.routes(config, self._fronts, self._factors)
        return self._load(*files, config.cars, {"seed": self._seed, **options})

    def run(self, seconds: float) -> None:
        if seconds:
            self._sumo.simulationStep(self._sumo.simulation.getTime() + seconds)

    def step(self, caps: dict[int, float]) -> int:
        """Take a step, and return the number of new collisions. `caps` maps cars to top m/s."""
        vehicle = self._sumo.vehicle
        for car, cap in caps.items():
            lowest_cap = vehicle.getSpeed(self._cars[car]) - _MAX_CAP_DECEL * STEP_SECONDS
            vehicle.setMaxSpeed(self._cars[car], max(cap, lowest_cap, 1e-3))
        return self._advance()

    def read(self) -> tuple[Array, list[float]]:
        """Return each car's position in metres, not wrapped at the ring's end, and its speed."""
        vehicle = self._sumo.vehicle
        fronts = self._fronts + list(map(vehicle.getDistance, self._cars))
        cars = fronts, list(map(vehicle.getSpeed, self._cars))
        if self._readings is not None:
            self._readings.append(cars)
        return cars

    def emissions(self) -> tuple[float, float]:
        """Return the grams of fuel and of CO2 in the last step."""
        fuel, co2 = self._emissions_on(scenario.EDGES)
        return fuel if self._burns_fuel else np.nan, co2
