"""Other traffic simulators, where they are installed. All simulate far richer physics."""

import time
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import gymnasium as gym
import numpy as np

from perf.stepper import Stepper
from perf.timing import in_turns
from traffic_gym.sumo.session import libsumo

HEADER = ("Peer", "Steps per second")


class Peer(Stepper):
    module: str
    steps: int  # In a round.

    def close(self) -> None:
        self.env.close()


class SumoRing(Peer):
    """A step sets one car's speed and reads every car's, as a pace-car env would."""

    module, steps = "libsumo", 5000

    def __init__(self) -> None:
        self.env = gym.make("traffic_gym/SumoRing-v0", task="SmallRing", seconds=100_000)
        self.envs = 1
        self.env.reset(seed=0)

    def seconds(self, steps: int) -> float:
        sumo = libsumo()
        cars, started = sumo.vehicle.getIDList(), time.perf_counter()
        for _ in range(steps):
            sumo.vehicle.setSpeed(cars[0], 5)
            sumo.simulationStep()
            np.array([sumo.vehicle.getSpeed(car) for car in cars])
        return time.perf_counter() - started


class _HighwayEnv(Peer):
    module, steps = "highway_env", 40

    def __init__(self) -> None:
        super().__init__(gym.make("highway_env:highway-fast-v0"))


class _EnvPool(Peer):
    module, steps = "envpool", 100

    def __init__(self) -> None:
        self.envs, make = 64, import_module("envpool").make_gymnasium
        self.env = make("HighwayFast-v0", num_envs=self.envs, num_threads=1)
        self.env.reset()
        self.actions = [np.random.default_rng(0).integers(self.env.action_space.n, size=self.envs)]
        self._single, self._done = False, 0


PEERS: dict[str, Any] = {
    "libsumo, on a ring of 22 cars": SumoRing,
    "highway-env's highway-fast-v0": _HighwayEnv,
    "EnvPool's HighwayFast-v0, on one thread": _EnvPool,
}


def rates(rounds: int) -> dict[str, float]:
    """The steps per second of those that are installed."""
    peers = {name: kind() for name, kind in PEERS.items() if find_spec(kind.module)}
    found = in_turns({peer: peer.steps for peer in peers.values()}, rounds) if peers else ()
    for peer in peers.values():
        peer.close()
    return dict(zip(peers, found, strict=True))
