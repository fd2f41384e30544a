"""Scoring policies on the SUMO ring."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from traffic_gym.core.errors import InputError
from traffic_gym.engine.config import FieldValue
from traffic_gym.engine.making import make_task
from traffic_gym.engine.snapshot import Scenery
from traffic_gym.engine.task import Task
from traffic_gym.engine.trace import Trace
from traffic_gym.evaluation.recording import trace_of
from traffic_gym.evaluation.results import Evaluation
from traffic_gym.evaluation.scoring import score
from traffic_gym.policies.agent import PolicyLike
from traffic_gym.policies.loading import load
from traffic_gym.sumo.config import STEP_SECONDS
from traffic_gym.sumo.simulation import Simulation, libsumo
from traffic_gym.sumo.stopper import FollowerStopper, StopperTask
from traffic_gym.sumo.task import ENTRY
from traffic_gym.sumo.trace import LatticeTrace

NONE, STOPPER = "none", "follower-stopper"
SumoValue = FieldValue | Mapping[str, str | float]
_TUNING_SEED = 2**80  # Far from any that a user scores on.


def evaluate(
    policy: PolicyLike | FollowerStopper, episodes: int = 5, seed: int = 0, **fields: SumoValue
) -> Evaluation:
    """Each metric's mean and 95% interval in SUMO. Subtract two for their paired difference.

    Args:
        policy: Any kind of PaceCar policy, "none" for the all-human ring, or "follower-stopper".
        episodes: How many to play. They differ in their drivers, by `spread`.
        seed: The first episode's seed.
        **fields: Those of `SumoConfig`.

    Example:
        gain = sumo.evaluate("pretrained", cars=30) - sumo.evaluate("none", cars=30)
    """
    with _playing(policy, fields) as (task, loaded):
        return score(task, loaded, episodes, seed, detailed=False)


def record(policy: PolicyLike | FollowerStopper, seed: int = 0, **fields: SumoValue) -> Trace:
    """One episode as the policy sees it: cars on cells, with speeds in fifths of the top speed.

    Its `table(units="si")` has SUMO's own positions, speeds and accelerations.

    Example:
        plots.space_time(sumo.record("pretrained", seconds=600), units="si")
    """
    with _playing(policy, fields) as (task, loaded), Simulation.keeping() as kept:
        trace, config = trace_of(task, loaded, seed), task.config
    fronts, speeds = map(np.array, zip(*kept, strict=True))
    length, top_speed = round(config.length), config.top_speed
    scenery = Scenery(length, top_speed, cell_metres=1, step_seconds=STEP_SECONDS, speed_in_si=1)
    return LatticeTrace.of(trace, fronts % config.length, speeds, scenery)


def tune_stopper(**fields: SumoValue) -> float:
    """The whole speed at which FollowerStopper gives a ring its highest flow.

    Each is tried for one episode, on drivers that no scored episode has.

    Example:
        sumo.evaluate(sumo.FollowerStopper(sumo.tune_stopper(cars=30)), cars=30)
    """
    speeds = range(1, math.ceil(make_task(ENTRY, fields).config.top_speed) + 1)
    flows = {
        u: evaluate(FollowerStopper(u), 1, _TUNING_SEED, **fields)["flow"].mean for u in speeds
    }
    return float(max(flows, key=flows.__getitem__))


@contextmanager
def _playing(policy: Any, fields: Mapping[str, Any]) -> Iterator[tuple[Task[Any], Any]]:
    libsumo()
    task, name = make_task(ENTRY, fields), policy.lower() if isinstance(policy, str) else None
    if name == NONE:
        task, policy = make_task(ENTRY, {**fields, "controlled": 0}), None
    elif not task.agents:
        raise InputError("controlled: a policy needs at least 1 car. The all-human ring is 'none'.")
    elif name == STOPPER or isinstance(policy, FollowerStopper):
        if getattr(policy, "speed", None) is None:
            policy = FollowerStopper(tune_stopper(**fields))
        task, policy = StopperTask(task.config, policy), None
    with Simulation.borrowed():
        yield task, load(policy, task)
