"""Evaluating, recording and tuning policies in SUMO."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from traffic_gym.core.errors import InputError
from traffic_gym.engine.factory.tasks import with_fields
from traffic_gym.engine.task.config import FieldValue
from traffic_gym.engine.task.registry import name_and_version
from traffic_gym.engine.task.task import Task
from traffic_gym.engine.trace import Trace
from traffic_gym.evaluation.results import Evaluation
from traffic_gym.evaluation.scores import score
from traffic_gym.evaluation.traces import trace_of
from traffic_gym.policies.agent import PolicyLike
from traffic_gym.policies.loader import load_and_warn
from traffic_gym.sumo.resolve import NONE, STOPPER, choose_road
from traffic_gym.sumo.ring.config import SumoRoadConfig
from traffic_gym.sumo.ring.simulation import Simulation
from traffic_gym.sumo.ring.stopper import FollowerStopper, StopperTask
from traffic_gym.sumo.ring.stopper_tuner import TUNING_SEED, check_ring, is_ring, tuned_stopper
from traffic_gym.sumo.ring.trace import LatticeTrace
from traffic_gym.sumo.session import Session, libsumo

SumoValue = FieldValue | Mapping[str, str | float]


def evaluate(
    policy: PolicyLike | FollowerStopper,
    episodes: int = 5,
    seed: int = 0,
    *,
    task: str | None = None,
    **fields: SumoValue,
) -> Evaluation:
    """Score a policy in SUMO, with 95% intervals. Subtract two results for a paired difference.

    Args:
        policy: Any kind of policy for `task`, "none" for the all-human road, or "follower-stopper".
        episodes: The number of episodes. They differ in their drivers, by `spread`.
        seed: The first episode's seed.
        task: PaceCar; or RingRoad, SmallRing, Convoy, Freeway or a variant of those. SUMO uses
            its baselines, action and observation, and its road too if its drivers follow the IDM.
            The default is the task of a run or tuned rule in metres, or else PaceCar.
        **fields: On a ring, the fields of `SumoConfig`, and `levels` for a task in metres. For
            Convoy and Freeway, the task's own fields.

    Example:
        gain = sumo.evaluate("pretrained", cars=30) - sumo.evaluate("none", cars=30)
    """
    libsumo()
    ring, substitute = choose_road(task, fields, [policy])
    notes = [f"ran on {substitute}"] if substitute else []
    if needs_tuning(policy, ring):
        policy = tuned_stopper(ring)
        notes.append(f"has the desired speed {policy}, from {policy.found_by}")
    result = evaluate_on(ring, policy, episodes, seed)
    return replace(result, notes=(*result.notes, *notes))


def record(
    policy: PolicyLike | FollowerStopper,
    seed: int = 0,
    *,
    task: str | None = None,
    **fields: SumoValue,
) -> Trace:
    """Record one episode in SUMO, in its task's units. The arguments are as in `evaluate`.

    PaceCar's units are cells and fifths of the top speed. `table(units="si")` always has SUMO's
    own positions, speeds and accelerations.

    Example:
        plots.space_time(sumo.record("pretrained", seconds=600), units="si")
    """
    libsumo()
    ring = choose_road(task, fields, [policy]).road_after_warning()
    return record_on(ring, tuned_stopper(ring) if needs_tuning(policy, ring) else policy, seed)


def tune_schedule(
    *, task: str | None = None, seed: int = 0, **fields: SumoValue
) -> FollowerStopper:
    """Search for the FollowerStopper schedule that gives a ring its highest mean flow.

    If RingRoad's IDM can model the drivers, the search runs on RingRoad, in a few seconds. For
    other drivers, and with imperfect sensors or compliance, it runs about 200 episodes in SUMO.
    The result's `found_by` says which.

    Args:
        task: As in `evaluate`.
        seed: The search's seed. No seed gives it the drivers of an evaluation episode.
        **fields: As in `evaluate`.

    Example:
        print(sumo.tune_schedule(task="SmallRing"))
    """
    return tuned_stopper(choose_road(task, fields).road_after_warning(), seed)


def tune_stopper(**fields: SumoValue) -> float:
    """Return the constant speed, in whole m/s, at which FollowerStopper gives the highest flow.

    Each speed is tried for one episode, on drivers that no evaluation episode has. A schedule from
    `tune_schedule` does far better.

    Example:
        sumo.evaluate(sumo.FollowerStopper(sumo.tune_stopper(cars=30)), cars=30)
    """
    given: dict[str, Any] = dict(fields)
    ring = choose_road(given.pop("task", None), given).road_after_warning()
    check_ring(ring)
    speeds = range(1, math.ceil(ring.config.top_speed) + 1)
    flows = {u: evaluate_on(ring, FollowerStopper(u), 1, TUNING_SEED)["flow"].mean for u in speeds}
    return float(max(flows, key=flows.__getitem__))


def needs_tuning(policy: object, road: Task[Any]) -> bool:
    """Whether `policy` is an untuned FollowerStopper on a ring. Convoy has its own baseline."""
    if not is_ring(road):
        return False
    if isinstance(policy, FollowerStopper):
        return policy.speed is None
    return isinstance(policy, str) and policy.lower() == STOPPER


def evaluate_on(ring: Task[Any], policy: Any, episodes: int, seed: int) -> Evaluation:
    with _task_and_policy(ring, policy) as (task, loaded):
        return score(task, loaded, episodes, seed, detailed=not is_ring(ring), safety=True)


def record_on(ring: Task[Any], policy: Any, seed: int) -> Trace:
    with _task_and_policy(ring, policy) as (task, loaded):
        if isinstance(ring.config, SumoRoadConfig) or not is_ring(ring):
            return trace_of(task, loaded, seed)
        with Simulation.recording() as readings:
            trace = trace_of(task, loaded, seed)
    fronts, speeds = map(np.array, zip(*readings, strict=True))
    return LatticeTrace.of(trace, fronts, speeds, ring.config)


@contextmanager
def _task_and_policy(ring: Task[Any], policy: Any) -> Iterator[tuple[Task[Any], Any]]:
    libsumo()
    if isinstance(policy, str) and policy.lower() == NONE:
        # In version 0 of a task, "none" means a road with no controlled cars.
        if not name_and_version(ring.entry.road)[1]:
            ring, policy = with_fields(ring, {"controlled": 0}), None
    elif not ring.agents:
        raise InputError("controlled: a policy needs at least 1 car. The all-human road is 'none'.")
    elif isinstance(policy, FollowerStopper):
        check_ring(ring)
        ring, policy = StopperTask(ring, policy), None
    with Session.scoped():
        yield ring, load_and_warn(policy, ring)
