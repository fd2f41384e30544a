"""Scoring policies on the SUMO ring."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from traffic_gym.core.errors import InputError, refused
from traffic_gym.engine.config import FieldValue
from traffic_gym.engine.making import make_task
from traffic_gym.engine.task import Task
from traffic_gym.engine.trace import Trace
from traffic_gym.evaluation.recording import trace_of
from traffic_gym.evaluation.results import Evaluation
from traffic_gym.evaluation.scoring import score
from traffic_gym.policies.agent import PolicyLike
from traffic_gym.policies.loading import load
from traffic_gym.sumo.simulation import Simulation, libsumo
from traffic_gym.sumo.stopper import StopperTask
from traffic_gym.sumo.task import ENTRY

NONE, STOPPER = "none", "follower-stopper"
SumoValue = FieldValue | Mapping[str, str | float]
_TUNING_SEED = 2**80  # Far from any that a user scores on.


@dataclass(frozen=True)
class FollowerStopper:
    """The controller of Stern et al., as a policy for `evaluate` and `record`.

    Args:
        speed: Its wished speed in m/s. With None, `tune_stopper` chooses it for each ring.
    """

    speed: float | None = None

    def __post_init__(self) -> None:
        number = isinstance(self.speed, int | float) and not isinstance(self.speed, bool)
        if self.speed is not None and not (number and 0 < self.speed < math.inf):
            raise refused("stopper_speed", f"{self.speed!r} is not allowed. Use m/s above 0.")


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

    Example:
        plots.space_time(sumo.record("pretrained", seconds=600), units="si")
    """
    with _playing(policy, fields) as (task, loaded):
        return trace_of(task, loaded, seed)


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
        speed = getattr(policy, "speed", None) or tune_stopper(**fields)
        task, policy = StopperTask(task.config, speed), None
    with Simulation.borrowed():
        yield task, load(policy, task)
