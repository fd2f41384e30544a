"""How often each kind of 95% interval covers the truth: `python -m checks.intervals`.

A large set of real episodes stands for all that there are, so its own value is the truth exactly.
Each trial draws episodes from it, and gives them to the code that the package prints from.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

import traffic_gym
from checks.stored import Rows, run_parts
from traffic_gym.benchmark import scores
from traffic_gym.core.arrays import Array
from traffic_gym.evaluation.intervals import Interval
from traffic_gym.evaluation.metrics.pooled import Pool, ratio_interval
from traffic_gym.evaluation.results import Evaluation, across_runs

Random = np.random.Generator
# Each road's task and fields, and its share of the episodes.
_ROADS: dict[str, tuple[str, dict[str, Any], float]] = {
    "PaceCar": ("PaceCar", {}, 1),
    "rare jams": ("PaceCar", {"cars": 7, "horizon": 300}, 10),
    "Motorway": ("Motorway", {}, 0.5),
    "Platoon": ("Platoon", {}, 1),
    "OpenRoad": ("OpenRoad", {"horizon": 300}, 0.25),
}
_RUN_SPREAD = 0.1  # Of the expert's return.


class Kind(NamedTuple):
    name: str
    truth: float
    draw: Callable[[Random, int], Interval]  # Given the episodes, or the runs.
    sizes: tuple[int, ...]


@cache
def population(road: str, policy: str, size: int) -> Evaluation:
    task, fields, share = _ROADS[road]
    return traffic_gym.evaluate(task, policy, int(size * share), **fields)


def drawn(result: Evaluation, episodes: Array) -> Evaluation:
    samples = {name: values[episodes] for name, values in result.samples.items()}
    pools = {
        name: tuple(Pool(p.totals[:, episodes], p.counts[:, episodes], p.offset) for p in sides)
        for name, sides in result.pools.items()
    }
    return replace(result, seeds=range(len(episodes)), samples=samples, pools=pools)


def over_episodes(road: str, metric: str, paired: bool, size: int) -> Kind:
    result = population(road, "published", size)
    if paired:
        result = population(road, "expert", size) - result

    def draw(random: Random, episodes: int) -> Interval:
        return drawn(result, random.integers(len(result.seeds), size=episodes))[metric]

    kind = ("Pooled" if metric in result.pools else "Mean") + (", paired" if paired else "")
    return Kind(f"{kind}: `{metric}`, {road}", result[metric].mean, draw, (20, 200))


def ratio_of_means(size: int) -> Kind:
    above, below = (
        population("Motorway", p, size).samples["jam_count"] for p in ("expert", "published")
    )

    def draw(random: Random, episodes: int) -> Interval:
        picked = random.integers(len(above), size=episodes)
        return ratio_interval(above[picked], below[picked])

    return Kind(
        "Ratio of means: `jam_count`, Motorway", above.mean() / below.mean(), draw, (20, 200)
    )


def over_runs(size: int, failing: float = 0) -> Iterator[Kind]:
    """A run is the PaceCar expert with its numbers scaled by a draw. One that fails gets half."""
    published, expert = (population("PaceCar", p, size) for p in ("published", "expert"))
    usual, sizes, note = 1 - failing / 2, (2, 3, 5), ", 1 run in 5 fails" if failing else ""

    def factors(random: Random, runs: int) -> Array:
        return random.normal(1, _RUN_SPREAD, runs) * np.where(random.random(runs) < failing, 0.5, 1)

    def trial(random: Random, runs: int) -> tuple[list[Evaluation], Evaluation, Evaluation]:
        episodes = random.integers(size, size=200)
        low, high = drawn(published, episodes), drawn(expert, episodes)
        return [_scaled(high, factor) for factor in factors(random, runs)], low, high

    def resampled(random: Random, runs: int) -> Array:
        own, low, high = trial(random, runs)
        returns = np.array([run.samples["return"] for run in own])
        anchors = low.samples["return"], high.samples["return"]
        return scores.resampled_scores(returns, *anchors, int(random.integers(8)))

    def score_of(factor: Any) -> Any:
        low, high = published["return"].mean, expert["return"].mean
        return (factor * high - low) / (high - low)

    for metric in ("return",) if failing else ("return", "jam_duration"):

        def gain(random: Random, runs: int, metric: str = metric) -> Interval:
            own, low, _ = trial(random, runs)
            return across_runs(own, metric, low)

        truth = usual * expert[metric].mean - published[metric].mean
        yield Kind(f"Over runs, paired: `{metric}`{note}", truth, gain, sizes)
    yield Kind(f"Score{note}", score_of(usual), lambda *a: scores.mean_score(resampled(*a)), sizes)
    many = score_of(factors(np.random.default_rng(1), 10**6))
    yield Kind(
        f"Interquartile mean of 3 tasks{note}",
        float(scores.weighted_iqm(many, np.ones(len(many)))),
        lambda *a: scores.interquartile_mean([resampled(*a) for _ in range(3)]),
        sizes,
    )


def score_of_one_policy(road: str, size: int, as_gain: bool) -> Kind:
    results = [
        population(road, p, size).samples["return"] for p in ("pretrained", "published", "expert")
    ]
    if as_gain:  # Suite v2's score.
        results[-1] = results[1] * (1 + np.sign(results[1].mean()))
    own, low, high = (returns.mean() for returns in results)

    def draw(random: Random, episodes: int) -> Interval:
        picked = random.integers(len(results[0]), size=episodes)
        returns, published, expert = (returns[picked] for returns in results)
        seed = int(random.integers(8))
        played = returns[None], published, expert
        return scores.case_score(scores.resampled_scores(*played, seed), *played)

    return Kind(
        f"{'v2' if as_gain else 'v1'} score of one policy, {road}",
        (own - low) / (high - low),
        draw,
        (20, 200),
    )


def _scaled(result: Evaluation, factor: float) -> Evaluation:
    samples = {name: values * factor for name, values in result.samples.items()}
    pools: dict[str, tuple[Pool, ...]] = {
        name: (Pool(pool.totals * factor, pool.counts),) for name, (pool,) in result.pools.items()
    }
    return replace(result, samples=samples, pools=pools)


def coverage(kind: Kind, size: int, trials: int) -> tuple[float, float]:
    """The share of the given intervals that cover the truth, and of the trials that gave one."""
    random = np.random.default_rng(size)
    _, low, high = np.transpose([kind.draw(random, size) for _ in range(trials)])
    given = ~np.isnan(low)
    return ((low <= kind.truth) & (kind.truth <= high)).sum() / max(given.sum(), 1), given.mean()


def _coverages(kinds: list[Kind], unit: str, trials: int) -> Rows:
    return {
        kind.name: {f"{size} {unit}": coverage(kind, size, trials) for size in kind.sizes}
        for kind in kinds
    }


def by_episodes(size: int = 4000, trials: int = 1000) -> Rows:
    plain = [("PaceCar", "flow"), ("Platoon", "return"), ("Motorway", "mean_speed")]
    plain += [("PaceCar", "hard_braking"), ("rare jams", "flow"), ("rare jams", "jam_count")]
    pooled = [
        (road, f"jam_{m}")
        for road in ("PaceCar", "rare jams")
        for m in ("duration", "width", "origin")
    ]
    pooled += [("Motorway", "jam_duration"), ("OpenRoad", "travel_time")]
    kinds = [
        over_episodes(*pair, paired, size)
        for group in (plain, pooled)
        for paired in (False, True)
        for pair in group
    ]
    kinds += [
        ratio_of_means(size),
        *(
            score_of_one_policy(r, size, v2)
            for v2 in (False, True)
            for r in ("PaceCar", "Motorway")
        ),
    ]
    return _coverages(kinds, "episodes", trials)


def by_runs(size: int = 4000, trials: int = 500) -> Rows:
    return _coverages([*over_runs(size), *over_runs(size, failing=0.2)], "runs", trials)


if __name__ == "__main__":
    run_parts("checks.intervals", {"coverage-episodes": by_episodes, "coverage-runs": by_runs})
