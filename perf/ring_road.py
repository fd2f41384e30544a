"""RingRoad's speed beside SUMO's and CartPole's."""

import time
from collections.abc import Iterator
from importlib.util import find_spec

import gymnasium as gym

from perf.peers import SumoRing
from perf.report import Row, at_least
from perf.stepper import Stepper
from perf.timing import ENVS, side_by_side, vector
from traffic_gym.sumo.ring.config import STEP_SECONDS
from traffic_gym.sumo.session import libsumo

_TIMES_SUMO, _CARTPOLES = 250, 4


class _BareSumo(SumoRing):
    """SmallRing in libsumo. A step is one simulated second, in which nothing is read or set."""

    def seconds(self, steps: int) -> float:
        step, started = libsumo().simulationStep, time.perf_counter()
        for _ in range(round(steps / STEP_SECONDS)):
            step()
        return time.perf_counter() - started


def beside_sumo(rounds: int) -> Iterator[Row]:
    if find_spec("libsumo") is None:
        return
    ours, theirs = vector("SmallRing"), _BareSumo()
    episode = ours.env.config.horizon + 1  # With its autoreset and warm-up, which do not count.
    rate, other = side_by_side(ours, theirs, episode, rounds)
    theirs.env.close()
    yield at_least("SmallRing over bare libsumo on the same road", rate / other, _TIMES_SUMO, ".0f")


def lattices(rounds: int) -> Iterator[Row]:
    cartpole = Stepper(gym.make_vec("CartPole-v1", ENVS))
    for drivers in ("kkw", "brake-light"):
        ours = vector("RingRoad", drivers=drivers)
        rate, yardstick = side_by_side(ours, cartpole, ours.env.config.horizon + 1, rounds)
        rate *= ours.env.config.cars
        what = f"RingRoad with `{drivers}`, car updates over CartPole's steps"
        yield at_least(what, rate / yardstick, _CARTPOLES)
