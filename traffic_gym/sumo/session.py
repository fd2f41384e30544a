"""The one libsumo simulation that a process can hold, and an XML helper. No socket is opened."""

import os
import sys
import tempfile
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from functools import cache
from pathlib import Path
from typing import Any, ClassVar, Self
from xml.etree.ElementTree import Element, SubElement

from traffic_gym.core.errors import InputError, refused, require_extra

_OPTIONS = {
    "time-to-teleport": -1,
    "collision.action": "warn",
    "collision.mingap-factor": 0,  # Only bumpers that touch collide.
    "route-steps": 0,  # Read all routes at the start, so that their file can be deleted.
    "xml-validation": "never",
    "xml-validation.routes": "never",
    "no-step-log": "true",
}


@cache
def libsumo() -> Any:
    require_extra("sumo", "SUMO", "libsumo")
    with redirect_stdout(sys.stderr):  # The import may print, and stdout may be meant for JSON.
        import libsumo

    return libsumo


@contextmanager
def stderr_to(log: Path) -> Iterator[None]:
    """Redirect file descriptor 2 to `log`: SUMO explains its errors nowhere else."""
    original_stderr = os.dup(2)
    try:
        with log.open("wb") as file:
            os.dup2(file.fileno(), 2)
            yield
    finally:
        os.dup2(original_stderr, 2)
        os.close(original_stderr)


def _folder_without_comma() -> str:
    """Return a writable folder with no comma in its path, which SUMO would read as two paths."""
    usual = Path(tempfile.gettempdir())
    for folder in (usual, Path("/tmp"), Path.cwd(), Path.home(), *usual.parents):
        if "," not in str(folder) and os.access(folder, os.W_OK):
            return str(folder)
    raise InputError(f"SUMO cannot read files in {usual}. Set TMPDIR to a path without a comma.")


def _logged(log: Path, kind: str) -> list[str]:
    lines = log.read_text(errors="replace").splitlines()
    return list(dict.fromkeys(line.removeprefix(kind) for line in lines if line.startswith(kind)))


class Session(ABC):
    """A running SUMO scenario, which is closed when its `owner` is garbage-collected."""

    _running: ClassVar["Session | None"] = None
    _process: int
    _owner: weakref.ref[object]
    ended: bool  # Set at the horizon. Another session may then replace this one.

    def __init__(self, owner: object, step_seconds: float) -> None:
        other = Session._running
        if other and other._process == os.getpid() and not (other._owner() is owner or other.ended):
            raise InputError(
                "libsumo holds one simulation per process, and another SUMO env is in an episode. "
                "Close it first, or give each env a process: SubprocVecEnv or AsyncVectorEnv. "
                "That goes for the env of an EvalCallback too: see docs/sumo.md."
            )
        Session.close()
        self._sumo, self._step_seconds = libsumo(), step_seconds
        if self._sumo.isLoaded():
            raise InputError("libsumo holds one simulation per process, and yours is running.")
        self._start()
        self._owner = weakref.ref(owner, lambda _: Session._running is self and Session.close())
        self._process, self.ended = os.getpid(), False
        self._colliding: set[str] = set()
        Session._running = self

    @classmethod
    def of(cls, owner: object) -> Self | None:
        running = Session._running
        return running if isinstance(running, cls) and running._owner() is owner else None

    @staticmethod
    def close() -> None:
        if Session._running:
            Session._running = None
            libsumo().close()

    @staticmethod
    @contextmanager
    def scoped() -> Iterator[None]:
        """Close any session that starts in this block, even if an error ends its episode."""
        before = Session._running
        try:
            yield
        finally:
            if Session._running is not before:
                Session.close()

    @abstractmethod
    def _start(self) -> None:
        """Call `_load` with the scenario."""

    def _load(
        self, network: bytes, routes: bytes, vehicles: int, options: Mapping[str, Any]
    ) -> list[str]:
        """Start SUMO, put the vehicles on the road, and return SUMO's warnings."""
        sumo = self._sumo
        with tempfile.TemporaryDirectory(dir=_folder_without_comma()) as folder:
            net, cars, log = (Path(folder, name) for name in ("net.xml", "routes.xml", "log"))
            net.write_bytes(network)
            cars.write_bytes(routes)
            own = {"step-length": self._step_seconds, "net-file": net, "route-files": cars}
            flags = [f"--{name}={value}" for name, value in {**_OPTIONS, **own, **options}.items()]
            try:
                with stderr_to(log):
                    sumo.start(["sumo", *flags])
                    sumo.simulationStep()
                if sumo.vehicle.getIDCount() < vehicles:
                    raise sumo.TraCIException("not all cars could be put on the road")
            except (sumo.TraCIException, sumo.FatalTraCIError) as error:
                sumo.close()
                reason = [*_logged(log, "Error: "), str(error)][0].replace(folder + os.sep, "")
                raise refused("drivers", f"SUMO refuses them. {reason}") from None
            return _logged(log, "Warning: ")

    def _advance(self) -> int:
        """Take one step, and return the number of collisions that began in it."""
        self._sumo.simulationStep()
        before, collisions = self._colliding, self._sumo.simulation.getCollisions()
        self._colliding = {collision.collider for collision in collisions}
        return len(self._colliding - before)

    def _emissions_on(self, edges: Sequence[str]) -> tuple[float, float]:
        """Return the grams of fuel and of CO2 in the last step. SUMO reports mg/s."""
        edge, scale = self._sumo.edge, self._step_seconds / 1000
        fuel, co2 = (sum(map(of, edges)) for of in (edge.getFuelConsumption, edge.getCO2Emission))
        return fuel * scale, co2 * scale


def add_element(parent: Element, tag: str, attributes: dict[str, Any]) -> Element:
    texts = {k: str(v).lower() if isinstance(v, bool) else str(v) for k, v in attributes.items()}
    return SubElement(parent, tag, texts)
