"""The ring, running in SUMO."""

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
from traffic_gym.sumo.session import Session, errors_into

_HOLDING_BACK = 2.0  # m/s^2: a cap never asks for harder braking.
_TRIAL_STEPS = 10


class Simulation(Session):
    """Car i + 1 is ahead of car i."""

    _kept: ClassVar[list[tuple[Array, list[float]]] | None] = None

    def __init__(self, owner: object, config: SumoConfig, factors: Array, seed: int) -> None:
        self._config, self._factors, self._seed = config, factors, seed
        self._cars, self._fronts = [str(car) for car in range(config.cars)], config.queue
        super().__init__(owner, STEP_SECONDS)
        if self._kept:
            self._kept.clear()

    @classmethod
    @contextmanager
    def keeping(cls) -> Iterator[list[tuple[Array, list[float]]]]:
        """Yields a list of all that `read` returns in the last episode that starts meanwhile."""
        cls._kept = []
        try:
            yield cls._kept
        finally:
            cls._kept = None

    def _start(self) -> None:
        sumo, config = self._sumo, self._config
        attributes.check_names(config, sumo.SUMO_DATA_HOME)
        self._burns_fuel = True
        if isinstance(config.drivers, dict):
            for note in self._try_drivers():
                warnings.warn(f"drivers: {note}", stacklevel=1)
        self._load_ring({"no-warnings": "true"})

    def _try_drivers(self) -> list[str]:
        """What a user should know of a table of attributes, from a short run with warnings on."""
        sumo, config = self._sumo, self._config
        said, fuel = self._load_ring({}), 0.0
        try:
            fastest = max(map(sumo.vehicle.getSpeedFactor, self._cars)) * config.top_speed
            with errors_into(Path(os.devnull)):
                for _ in range(_TRIAL_STEPS):
                    sumo.simulationStep()
                    fuel += self.emitted()[0]
        finally:
            sumo.close()
        notes = attributes.without_effect(config, sumo.SUMO_DATA_HOME)
        # Each car has a type of its own, so SUMO says the same of each.
        notes += [
            f"SUMO warns: {line}" for line in said if "'type-0'" in line or "type-" not in line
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
        """One step, with a maximum speed for some cars. Returns the collisions that began in it."""
        vehicle = self._sumo.vehicle
        for car, cap in caps.items():
            gentle = vehicle.getSpeed(self._cars[car]) - _HOLDING_BACK * STEP_SECONDS
            vehicle.setMaxSpeed(self._cars[car], max(cap, gentle, 1e-3))
        return self._advance()

    def read(self) -> tuple[Array, list[float]]:
        """Each car's metres from the ring's start, counting on through the laps, and its m/s."""
        vehicle = self._sumo.vehicle
        fronts = self._fronts + list(map(vehicle.getDistance, self._cars))
        cars = fronts, list(map(vehicle.getSpeed, self._cars))
        if self._kept is not None:
            self._kept.append(cars)
        return cars

    def emitted(self) -> tuple[float, float]:
        """The grams of fuel and of CO2 in the last step."""
        fuel, co2 = self._emitted_on(scenario.EDGES)
        return fuel if self._burns_fuel else np.nan, co2
