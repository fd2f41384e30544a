"""Tuning FollowerStopper's schedule for a ring, on drivers that no evaluation episode has.

A schedule is (speed, to, after, over), as in `FollowerStopper`.
"""

import json
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, refused, whole_number
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.engine.task.config import disturbances
from traffic_gym.engine.task.task import Task
from traffic_gym.evaluation.scores import score
from traffic_gym.roads.ring_road.stopper import StopperRings
from traffic_gym.sumo.ring.config import SumoConfig, as_number
from traffic_gym.sumo.ring.observers import RING_ROAD
from traffic_gym.sumo.ring.stopper import FollowerStopper, StopperTask
from traffic_gym.sumo.session import Session, libsumo
from traffic_gym.train.search.race import Round, episodes_of, race

# Maps (schedule, number) schedules and a range of episodes to (schedule, episode) flows.
Scores = Callable[[Array, range], Array]
TUNING_SEED = 2**80  # Far from any seed that a user evaluates on.
# The rounds of a search on RingRoad, each as (schedules kept, new schedules, episodes).
IDM_ROUNDS = (
    Round(0, 767, 1),
    *[Round(32, 96, 2)] * 5,
    *[Round(24, 40, 8)] * 5,
    *[Round(16, 16, 32)] * 4,
    *[Round(10, 6, 128)] * 2,
    Round(6, 0, 512),
)
_SUMO_ROUNDS = (
    Round(0, 12, 1),
    *[Round(5, 11, 1)] * 4,
    Round(4, 4, 2),
    Round(4, 0, 6),
    Round(2, 0, 40),
)
# Schedules that start slowly and speed up, in shares of the top speed and in seconds.
_GUESSES = [(0.1, to, 60, over) for to in (0.4, 0.55, 0.7, 0.85, 1) for over in (100, 400)]
_LOWEST_POINT = np.array([0.01, 0.01, 0, 0])  # A search point is a schedule scaled to [0, 1].
_POWER = np.array([1, 1, 2, 2])  # Times are squared, so that short ones are searched more finely.
_NO_CONTROL = (1.0, 1.0, 0.0, 0.0)  # The point that always asks for the top speed.


def is_ring(road: Task[Any]) -> bool:
    return isinstance(road.config, SumoConfig)


def check_ring(road: Task[Any]) -> None:
    if not is_ring(road):
        raise refused(
            "task",
            "FollowerStopper's schedules are for a ring. Behind a drive, use the baseline "
            "follower-stopper, or tune it with traffic_gym.tune.",
        )


def tuned_stopper(ring: Task[Any], seed: int = 0) -> FollowerStopper:
    """Search for a ring's best schedule: on RingRoad if that models the ring, else in SUMO."""
    check_ring(ring)
    if not ring.agents:
        raise refused("controlled", "FollowerStopper needs at least 1 car.")
    config, seed = ring.config, whole_number("seed", seed, 0, 2**32)
    idm_schedule = _tune_on_ring_road(config.__class__, config.model_dump_json(), seed)
    if config.is_modelled and idm_schedule and not disturbances(config):
        return _stopper(idm_schedule, "a search on RingRoad's IDM")
    libsumo()
    top_speed = config.top_speed * (as_number(config.vehicle_type.get("speedFactor")) or 1)
    guesses = [(first * top_speed, to * top_speed, *times) for first, to, *times in _GUESSES]
    guesses += [idm_schedule] if idm_schedule else []
    scores = _sumo_scores(ring, seed)
    best = best_schedule(scores, _SUMO_ROUNDS, top_speed, config.seconds, seed, guesses)
    return _stopper(best.tolist(), "a bounded search in SUMO")


def ring_road_scores(config: SumoConfig, seed: int) -> Scores:
    """Return a scorer of schedules by flow, on a RingRoad with this ring's IDM and queue."""
    road: Any = make_task(RING_ROAD, config.road(config.idm))
    road.setup = road.setup._replace(first_front=float(config.queue[0]), spacing=config.spacing)
    rings = StopperRings(road, episodes_of(IDM_ROUNDS), _first_seed(seed))
    return lambda schedules, episodes: rings.flows(schedules, np.array(episodes))


@lru_cache(64)  # So that `evaluate` and `record` on one ring search once.
def _tune_on_ring_road(kind: type[SumoConfig], fields: str, seed: int) -> tuple[float, ...] | None:
    config = kind.parse(json.loads(fields))
    try:
        scores = ring_road_scores(config, seed)
    except InputError:  # RingRoad refuses these drivers' parameters.
        return None
    return tuple(best_schedule(scores, IDM_ROUNDS, config.top_speed, config.seconds, seed).tolist())


def _sumo_scores(ring: Task[Any], seed: int) -> Scores:
    def flows(schedule: Sequence[float], episodes: range) -> Array:
        task, first = StopperTask(ring, _stopper(schedule)), _first_seed(seed) + episodes.start
        with Session.scoped():
            return score(task, None, len(episodes), first, detailed=False).samples["flow"]

    return lambda schedules, episodes: np.array([flows(s, episodes) for s in schedules.tolist()])


def _first_seed(seed: int) -> int:
    return TUNING_SEED + seed * episodes_of(IDM_ROUNDS)


def _stopper(schedule: Sequence[float], found_by: str = "") -> FollowerStopper:
    """Build a FollowerStopper, rounded so that its printed schedule gives the same flow."""
    speed, to, after, over = schedule
    times = {"after": round(after, 1), "over": round(over, 1)}
    return FollowerStopper(round(speed, 2), to=round(to, 2), **times, found_by=found_by)


def best_schedule(
    scores: Scores,
    rounds: Sequence[Round],
    top_speed: float,
    seconds: float,
    seed: int,
    guesses: Sequence[Sequence[float]] = (),
) -> Array:
    """Search from random schedules, `guesses` and the constant top speed, and return the best."""
    random, scale = np.random.default_rng(seed), np.array([top_speed] * 2 + [seconds] * 2)

    def schedules(points: Array) -> Array:
        return np.maximum(points, _LOWEST_POINT) ** _POWER * scale

    given = [_NO_CONTROL, *((guess / scale) ** (1 / _POWER) for guess in guesses)]
    first = np.vstack([given, _random_points(rounds[0].new, random)])
    title = "Tuning FollowerStopper"

    def by_group(groups: list[Array], episodes: range) -> Iterator[Array]:
        return (scores(schedules(points), episodes) for points in groups)

    winner = race(by_group, rounds, first, random, title)
    return schedules(winner.point)


def _random_points(count: int, random: np.random.Generator) -> Array:
    """Draw schedules that rise, and hold their first speed for at most a quarter of the time."""
    first, last, after, over = random.uniform(size=(4, count))
    return np.column_stack([first * last, last, after / 2, over])
