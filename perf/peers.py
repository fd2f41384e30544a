"""Other traffic simulators, where they are installed. All simulate far richer physics."""

import math
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import gymnasium as gym
import numpy as np

from perf.stepper import Stepper
from perf.timing import median_round, vector

HEADER = ("Peer, with richer physics", "Steps a second", "PaceCar's over that")
_CARS, _RADIUS = 22, 41.4  # A ring of 260 m.


def _sumo_ring(rounds: int) -> list[str]:
    """A step sets one car's speed and reads every car's, as a pace-car env would."""
    sumo, folder_of_sumo = import_module("libsumo"), Path(import_module("sumo").SUMO_HOME)
    with tempfile.TemporaryDirectory() as temporary:
        folder, corners = Path(temporary), [math.tau * k / 4 for k in range(4)]
        nodes = (
            f'<node id="{k}" x="{_RADIUS * math.cos(a)}" y="{_RADIUS * math.sin(a)}"/>'
            for k, a in enumerate(corners)
        )
        edges = (
            f'<edge id="e{k}" from="{k}" to="{(k + 1) % 4}" speed="30" length="65"/>'
            for k in range(4)
        )
        laps = [" ".join(f"e{(k + j) % 4}" for j in range(4)) for k in range(4)]
        routes = [f'<route id="r{k}" edges="{lap}" repeat="5000"/>' for k, lap in enumerate(laps)]
        for car in range(_CARS):
            edge, offset = divmod(car * 260 / _CARS, 65)
            place = f'departPos="{offset}" departSpeed="0" insertionChecks="none"'
            routes.append(f'<vehicle id="{car}" route="r{edge:.0f}" depart="0" {place}/>')
        for name, parts in (("nodes", nodes), ("edges", edges), ("routes", routes)):
            (folder / f"{name}.xml").write_text(f"<{name}>{''.join(parts)}</{name}>")
        build = ["-n", "nodes.xml", "-e", "edges.xml", "-o", "net.xml", "--no-internal-links"]
        convert = [str(folder_of_sumo / "bin" / "netconvert"), *build, "--xml-validation", "never"]
        subprocess.run(convert, cwd=folder, check=True, capture_output=True)
        files = ["-n", str(folder / "net.xml"), "-r", str(folder / "routes.xml")]
        sumo.start(
            ["sumo", *files, "--step-length", "0.1", "--no-step-log", "--xml-validation", "never"]
        )
        sumo.simulationStep(60)
        cars = sumo.vehicle.getIDList()
        assert len(cars) == _CARS

        def step() -> None:
            sumo.vehicle.setSpeed(cars[0], 5)
            sumo.simulationStep()
            np.array([sumo.vehicle.getSpeed(car) for car in cars])

        cells = _beside_pace_car(step, 5000, rounds)
        sumo.close()
    return cells


def _highway_env(rounds: int) -> list[str]:
    stepper = Stepper(gym.make("highway_env:highway-fast-v0"))
    return _beside_pace_car(partial(stepper.seconds, 1), 40, rounds)


def _envpool(rounds: int) -> list[str]:
    envs = 64
    pool = import_module("envpool").make_gymnasium("HighwayFast-v0", num_envs=envs, num_threads=1)
    pool.reset()
    actions = np.random.default_rng(0).integers(pool.action_space.n, size=envs)
    return _beside_pace_car(partial(pool.step, actions), 100, rounds, envs)


def _beside_pace_car(
    step: Callable[[], object], steps: int, rounds: int, envs: int = 1
) -> list[str]:
    """The peer's rate and ours over it, in the round whose ratio is the median."""
    ours, rates = vector("PaceCar"), []
    episode = ours.env.config.horizon + 1
    for _ in range(rounds):
        started = time.perf_counter()
        for _ in range(steps):
            step()
        rate = steps * envs / (time.perf_counter() - started)
        rates.append((episode * ours.envs / ours.seconds(episode), rate))
    our_rate, rate = median_round(rates)
    return [f"{rate:,.0f}", f"{our_rate / rate:,.0f}"]


def rows(rounds: int) -> Iterator[list[str]]:
    for name, modules, measure in (
        ("libsumo, a ring of 22 cars", ("libsumo", "sumo"), _sumo_ring),
        ("highway-env, highway-fast-v0", ("highway_env",), _highway_env),
        ("envpool, HighwayFast-v0, one thread", ("envpool",), _envpool),
    ):
        installed = all(map(find_spec, modules))
        yield [name, *(measure(rounds) if installed else ("not installed", ""))]
