"""Scoring a policy over many episodes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from traffic_gym.analysis.intervals import Interval, mean_interval, pooled_samples
from traffic_gym.analysis.jams import JamTracker
from traffic_gym.analysis.rollout import play
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, whole_number
from traffic_gym.core.limits import MAX_ENVS
from traffic_gym.tasks.base import Task
from traffic_gym.tasks.batch import Batch, batch_bytes
from traffic_gym.tasks.registry import env_id

FORMAT = 1
_MOST_AT_ONCE = 1024
_BYTES_AT_ONCE = 256 * 2**20
_JAM_METRICS = ("jam_origin", "jam_duration", "jam_width")


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Mapping[str, Interval]):
    """Maps each metric to its mean and 95% interval.

    `samples` has each episode's own value. `contributions` is what the intervals are made from:
    the same, except for metrics that are pooled over jams or cars (see `pooled_samples`).
    """

    env: str
    config: Any
    seeds: range
    samples: dict[str, Array]
    contributions: dict[str, Array]

    def __getitem__(self, metric: str) -> Interval:
        return mean_interval(self.contributions[metric])

    def __iter__(self) -> Iterator[str]:
        return iter(self.samples)

    def __len__(self) -> int:
        return len(self.samples)

    def __repr__(self) -> str:
        lines = [f"  {metric:<13} {interval}" for metric, interval in self.items()]
        return "\n".join([f"{self.env}, {len(self.seeds)} episodes, mean [95% interval]", *lines])

    def __sub__(self, other: "Evaluation") -> "Evaluation":
        """The paired difference: episode by episode, on the same noise."""
        if (self.env, self.seeds, self.config.horizon) != (
            other.env,
            other.seeds,
            other.config.horizon,
        ):
            raise InputError("A paired difference needs the same task, seed, episodes and horizon.")
        shared = [metric for metric in self if metric in other.samples]
        samples = {name: self.samples[name] - other.samples[name] for name in shared}
        paired = {name: self.contributions[name] - other.contributions[name] for name in shared}
        return Evaluation(self.env, self.config, self.seeds, samples, paired)

    def as_dict(self) -> dict[str, dict[str, float]]:
        return {metric: interval._asdict() for metric, interval in self.items()}


def summary(results: Mapping[str, Evaluation]) -> dict[str, Any]:
    """Several policies' results on one task, as `evaluate --json` prints them."""
    first = next(iter(results.values()))
    policies = {name: result.as_dict() for name, result in results.items()}
    config = first.config.model_dump()
    return {"format": FORMAT, "env": first.env, "config": config, "policies": policies}


def evaluate(
    task: Task[Any], policy: Any, episodes: int, seed: int, jams: bool = True
) -> Evaluation:
    episodes, seed = whole_number("episodes", episodes, 1, MAX_ENVS), whole_number("seed", seed, 0)
    at_once = min(max(_BYTES_AT_ONCE // batch_bytes(task, 1), 1), _MOST_AT_ONCE)
    parts = [
        _totals(Batch(task, min(at_once, episodes - done)), policy, seed + done, jams)
        for done in range(0, episodes, at_once)
    ]
    samples = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    # Each pooled metric's weight in an episode, and its value if no episode has any.
    pooled = {m.name: ("flow", np.nan) for m in task.metrics if m.over_episode == "per_car"}
    pooled |= {name: ("jam_count", 0.0) for name in _JAM_METRICS if name in samples}
    contributions = dict(samples)
    for name, (weight, empty) in pooled.items():
        counts = samples[weight]
        contributions[name] = pooled_samples(samples[name] * counts, counts, empty)
        samples[name] = np.where(counts > 0, samples[name], np.nan)
    seeds = range(seed, seed + episodes)
    return Evaluation(env_id(task.name), task.config, seeds, samples, contributions)


def _totals(batch: Batch, policy: Any, seed: int, jams: bool) -> dict[str, Array]:
    task, tracker = batch.task, None
    if jams and task.tracks_jams:
        tracker = JamTracker(task.config.length, batch.size, task.config.cars)
    sums = np.zeros((1 + len(task.metrics), batch.size))
    for _, _, figures in islice(play(batch, policy, seed), 1, None):
        sums += figures
        if tracker:
            tracker.update(batch.cars())
    totals = {"return": sums[0]}
    for row, metric in enumerate(task.metrics, start=1):
        ways = {"mean": sums[row] / task.config.horizon, "sum": sums[row]}
        totals[metric.name] = ways.get(metric.over_episode, figures[row])
    if tracker:
        env, *measures = tracker.jams()
        totals["jam_count"] = np.bincount(env, minlength=batch.size).astype(float)
        for name, measure in zip(_JAM_METRICS, measures, strict=True):
            totals[name] = np.bincount(env, measure, batch.size) / np.maximum(
                totals["jam_count"], 1
            )
    return totals
