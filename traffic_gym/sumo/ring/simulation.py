"""The one libsumo simulation that a process can have. It opens no socket."""

import os
import sys
import tempfile
import warnings
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, refused, require_extra
from traffic_gym.sumo.ring import attributes, scenario
from traffic_gym.sumo.ring.config import STEP_SECONDS, SumoConfig

_HOLDING_BACK = 2.0  # m/s^2: a cap never asks for harder braking.
_TRIAL_STEPS = 10
_OPTIONS = {
    "step-length": STEP_SECONDS,
    "time-to-teleport": -1,
    "collision.action": "warn",
    "collision.mingap-factor": 0,  # Only bumpers that touch collide.
    "route-steps": 0,  # All files are read at the start, and can then go.
    "xml-validation": "never",
    "xml-validation.routes": "never",
    "no-step-log": "true",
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


def _lines(log: Path, kind: str) -> list[str]:
    said = log.read_text(errors="replace").splitlines()
    return list(dict.fromkeys(line.removeprefix(kind) for line in said if line.startswith(kind)))


class Simulation:
    """A running ring, for as long as its `owner` lives. Car i + 1 is ahead of car i."""

    _running: ClassVar["Simulation | None"] = None
    _kept: ClassVar[list[tuple[Array, list[float]]] | None] = None
    _process: int
    _owner: weakref.ref[object]
    ended: bool  # At its horizon, it gives way to any other.

    def __init__(self, owner: object, config: SumoConfig, factors: Array, seed: int) -> None:
        other = Simulation._running
        if other and other._process == os.getpid() and not (other._owner() is owner or other.ended):
            raise InputError(
                "libsumo holds one simulation a process, and another SUMO env is in an episode. "
                "Close it first, or give each env a process: SubprocVecEnv or AsyncVectorEnv. "
                "That goes for the env of an EvalCallback too: see docs/sumo.md."
            )
        Simulation.close()
        self._sumo, self._config = libsumo(), config
        self._cars = [str(car) for car in range(config.cars)]
        self._fronts = config.queue
        self._start(factors, seed)
        self._owner = weakref.ref(
            owner, lambda _: Simulation._running is self and Simulation.close()
        )
        self._process, self.ended = os.getpid(), False
        self._touching: set[str] = set()
        Simulation._running = self
        if self._kept:
            self._kept.clear()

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

    @classmethod
    @contextmanager
    def keeping(cls) -> Iterator[list[tuple[Array, list[float]]]]:
        """Yields a list of all that `read` returns in the last episode that starts meanwhile."""
        cls._kept = []
        try:
            yield cls._kept
        finally:
            cls._kept = None

    def _start(self, factors: Array, seed: int) -> None:
        sumo, config = self._sumo, self._config
        if sumo.isLoaded():
            raise InputError("libsumo holds one simulation a process, and yours is running.")
        attributes.check_names(config, sumo.SUMO_DATA_HOME)
        self._burns_fuel = True
        if isinstance(config.drivers, dict):
            for note in self._try_drivers(factors, seed):
                warnings.warn(f"drivers: {note}", stacklevel=1)
        self._load(factors, {"seed": seed, "no-warnings": "true"})

    def _try_drivers(self, factors: Array, seed: int) -> list[str]:
        """What a user should know of a table of attributes, from a short run with warnings on."""
        sumo, config = self._sumo, self._config
        said, fuel = self._load(factors, {"seed": seed}), 0.0
        try:
            fastest = max(map(sumo.vehicle.getSpeedFactor, self._cars)) * config.top_speed
            with _errors_into(Path(os.devnull)):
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

    def _load(self, factors: Array, more_options: dict[str, Any]) -> list[str]:
        """Put the cars on the ring. Returns SUMO's warnings."""
        sumo, config = self._sumo, self._config
        with tempfile.TemporaryDirectory() as folder:
            net, routes, log = (Path(folder, name) for name in ("net.xml", "routes.xml", "log"))
            net.write_bytes(scenario.network(config))
            routes.write_bytes(scenario.routes(config, self._fronts, factors))
            options = {**_OPTIONS, "net-file": net, "route-files": routes, **more_options}
            try:
                with _errors_into(log):
                    sumo.start(["sumo", *(f"--{name}={value}" for name, value in options.items())])
                    sumo.simulationStep()
                if sumo.vehicle.getIDCount() < config.cars:
                    raise sumo.TraCIException("not all cars could be put on the ring")
            except (sumo.TraCIException, sumo.FatalTraCIError) as error:
                sumo.close()
                reason = [*_lines(log, "Error: "), str(error)][0].replace(folder + os.sep, "")
                raise refused("drivers", f"SUMO refuses them. {reason}") from None
            return _lines(log, "Warning: ")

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

    def read(self) -> tuple[Array, list[float]]:
        """Each car's metres from the ring's start, counting on through the laps, and its m/s."""
        vehicle = self._sumo.vehicle
        fronts = self._fronts + list(map(vehicle.getDistance, self._cars))
        cars = fronts, list(map(vehicle.getSpeed, self._cars))
        if self._kept is not None:
            self._kept.append(cars)
        return cars

    def emitted(self) -> tuple[float, float]:
        """The grams of fuel and of CO2 in the last step. SUMO gives mg/s."""
        edge, scale = self._sumo.edge, STEP_SECONDS / 1000
        fuel, co2 = (
            sum(map(of, scenario.EDGES)) for of in (edge.getFuelConsumption, edge.getCO2Emission)
        )
        return fuel * scale if self._burns_fuel else np.nan, co2 * scale
