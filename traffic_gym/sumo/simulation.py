"""The one libsumo simulation that a process can have. It opens no socket."""

import os
import sys
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from difflib import get_close_matches
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, refused, require_extra
from traffic_gym.sumo import scenario
from traffic_gym.sumo.config import STEP_SECONDS, SumoConfig

_HOLDING_BACK = 2.0  # m/s^2: a cap never asks for harder braking.
_OPTIONS = {
    "step-length": STEP_SECONDS,
    "time-to-teleport": -1,
    "collision.action": "warn",
    "collision.mingap-factor": 0,  # Only bumpers that touch collide.
    "route-steps": 0,  # All files are read at the start, and can then go.
    "xml-validation": "never",
    "xml-validation.routes": "never",
    "no-step-log": "true",
    "no-warnings": "true",
}


@cache
def libsumo() -> Any:
    require_extra("sumo", "SUMO", "libsumo")
    with redirect_stdout(sys.stderr):  # It may greet, and standard output may be JSON.
        import libsumo

    return libsumo


@contextmanager
def _errors_into(log: Path) -> Iterator[None]:
    """SUMO gives its reasons only on the process's standard error."""
    kept = os.dup(2)
    try:
        with log.open("wb") as file:
            os.dup2(file.fileno(), 2)
            yield
    finally:
        os.dup2(kept, 2)
        os.close(kept)


class Simulation:
    """A running ring, for as long as its `owner` lives. Car i + 1 is ahead of car i."""

    _running: ClassVar["Simulation | None"] = None
    _process: int
    _owner: weakref.ref[object]
    ended: bool  # At its horizon, it gives way to any other.

    def __init__(self, owner: object, config: SumoConfig, factors: Array, seed: int) -> None:
        other = Simulation._running
        if other and other._process == os.getpid() and not (other._owner() is owner or other.ended):
            raise InputError(
                "libsumo holds one simulation a process, and another SUMO env is in an episode. "
                "Close it first, or give each env a process: SubprocVecEnv or AsyncVectorEnv."
            )
        Simulation.close()
        self._sumo, self._config = libsumo(), config
        self._cars = [str(car) for car in range(config.cars)]
        self._fronts = config.spacing * np.arange(1, config.cars + 1) - 0.1
        self._start(factors, seed)
        self._owner = weakref.ref(
            owner, lambda _: Simulation._running is self and Simulation.close()
        )
        self._process, self.ended = os.getpid(), False
        self._touching: set[str] = set()
        Simulation._running = self

    @classmethod
    def of(cls, owner: object) -> "Simulation | None":
        return cls._running if cls._running and cls._running._owner() is owner else None

    @classmethod
    def close(cls) -> None:
        if cls._running:
            cls._running = None
            libsumo().close()

    @classmethod
    @contextmanager
    def borrowed(cls) -> Iterator[None]:
        """Close whatever is started meanwhile, even if an error ends its episode."""
        before = cls._running
        try:
            yield
        finally:
            if cls._running is not before:
                cls.close()

    def _start(self, factors: Array, seed: int) -> None:
        sumo, config = self._sumo, self._config
        if sumo.isLoaded():
            raise InputError("libsumo holds one simulation a process, and yours is running.")
        known = scenario.type_attributes(sumo.SUMO_DATA_HOME)
        for name in config.vehicle_type.keys() - known:
            near = get_close_matches(name, known, 1)
            hint = f" Did you mean {near[0]!r}?" if near else ""
            raise refused("drivers", f"SUMO's vehicle types have no attribute {name!r}.{hint}")
        with tempfile.TemporaryDirectory() as folder:
            net, routes, log = (Path(folder, name) for name in ("net.xml", "routes.xml", "log"))
            net.write_bytes(scenario.network(config))
            routes.write_bytes(scenario.routes(config, self._fronts, factors))
            options = {
                **_OPTIONS,
                "net-file": net,
                "route-files": routes,
                "seed": seed,
            }
            try:
                with _errors_into(log):
                    sumo.start(["sumo", *(f"--{name}={value}" for name, value in options.items())])
                    sumo.simulationStep()
                if sumo.vehicle.getIDCount() < config.cars:
                    raise sumo.TraCIException("not all cars could be put on the ring")
            except (sumo.TraCIException, sumo.FatalTraCIError) as error:
                sumo.close()
                said = log.read_text(errors="replace").splitlines() or [str(error)]
                reason = said[0].removeprefix("Error: ").replace(folder + os.sep, "")
                raise refused("drivers", f"SUMO refuses them. {reason}") from None

    def run(self, seconds: float) -> None:
        if seconds:
            self._sumo.simulationStep(self._sumo.simulation.getTime() + seconds)

    def step(self, caps: dict[int, float]) -> int:
        """One step, with a maximum speed for some cars. Returns the collisions that began in it."""
        vehicle = self._sumo.vehicle
        for car, cap in caps.items():
            gentle = vehicle.getSpeed(self._cars[car]) - _HOLDING_BACK * STEP_SECONDS
            vehicle.setMaxSpeed(self._cars[car], max(cap, gentle, 1e-3))
        self._sumo.simulationStep()
        before = self._touching
        self._touching = {collision.collider for collision in self._sumo.simulation.getCollisions()}
        return len(self._touching - before)

    def fronts(self) -> Array:
        """Metres from the ring's start, counting on through the laps."""
        return self._fronts + list(map(self._sumo.vehicle.getDistance, self._cars))

    def speeds(self) -> list[float]:
        return list(map(self._sumo.vehicle.getSpeed, self._cars))

    def emitted(self) -> tuple[float, float]:
        """The grams of fuel and of CO2 in the last step. SUMO gives mg/s."""
        edge, scale = self._sumo.edge, STEP_SECONDS / 1000
        fuel, co2 = (
            sum(map(of, scenario.EDGES)) for of in (edge.getFuelConsumption, edge.getCO2Emission)
        )
        return fuel * scale, co2 * scale
