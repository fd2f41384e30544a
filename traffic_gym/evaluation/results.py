"""`Evaluation`: a policy's scores over many episodes, and paired differences between them.

A pooled metric is a mean over all the episodes' jams or cars, not over episodes. A drive is a
recording of a real leader's speed, which the road replays.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, unknown
from traffic_gym.core.notebook import data_frame, html_table
from traffic_gym.core.settings import Settings
from traffic_gym.engine.task.cars import Scenery
from traffic_gym.engine.task.units import metric_label, unit_of
from traffic_gym.evaluation.intervals import (
    UNBOUNDED,
    Bounds,
    Interval,
    crossed_interval,
    is_shaky,
    mean_interval,
    paired,
)
from traffic_gym.evaluation.metrics.pooled import Pool
from traffic_gym.evaluation.metrics.safety import MIN_TTC, SAFETY_METRICS
from traffic_gym.roads.convoy.config import ConvoyV1Config

if TYPE_CHECKING:
    from pandas import DataFrame

FORMAT = 1
_FEW_POOLED = 20  # A pooled interval gets a "?" if fewer episodes than this contribute to it.
_FEW_EPISODES = 100  # With fewer episodes, a footnote warns that rare events may be missed.


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Mapping[str, Interval]):
    """Maps each metric to its mean and 95% interval. Subtract two for their paired difference.

    Attributes:
        env: The task's id.
        config: The task's config.
        seeds: The episodes' seeds.
        samples: By metric, each episode's value. A pooled metric's is NaN if nothing was counted.
        notes: Caveats about the policy, such as which observation it read.
        drives: The name of each episode's recorded drive, if there are several.
    """

    env: str
    config: Settings
    seeds: range
    samples: dict[str, Array]
    # The road and the horizon. Like the seeds, they must match in a paired difference.
    pairing: tuple[Any, ...] = ()
    # For each pooled metric: its pool or, in a difference, the pools of both sides.
    pools: dict[str, tuple[Pool, ...]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    bounds: dict[str, Bounds] = field(default_factory=dict)
    drives: Array | None = None
    is_no_control: bool = False  # Whether the policy was the baseline "none".
    # The road's units, and the metrics that it reports itself. Tables label their rows from both.
    scenery: Scenery | None = None
    in_info: tuple[str, ...] = ()

    def __getitem__(self, metric: str) -> Interval:
        if metric not in self.samples:
            raise KeyError(str(unknown("metric", metric, self.samples)))
        if metric in self.pools:
            first, *other = self.pools[metric]
            found = first.minus(*other) if other else first.interval()
        else:
            found = mean_interval(self.samples[metric])
        return found.within(*self._bounds(metric))

    def _bounds(self, metric: str, minus: "Evaluation | None" = None) -> Bounds:
        low, high = self.bounds.get(metric, UNBOUNDED)
        other_low, other_high = minus._bounds(metric) if minus else (0, 0)
        return low - other_high, high - other_low

    def __eq__(self, other: object) -> bool:
        """Compare all intervals, counting two undefined ones as equal."""
        if not isinstance(other, Mapping) or self.keys() != other.keys():
            return False
        # A road without a controlled car has no such metrics, but may have the same traffic.
        unmeasured = {
            m for m in SAFETY_METRICS if m in self and np.isnan([self[m], other[m]]).all(1).any()
        }
        compared = (metric for metric in self if metric not in unmeasured)
        return all(np.array_equal(self[m], other[m], equal_nan=True) for m in compared)

    def __iter__(self) -> Iterator[str]:
        return iter(self.samples)

    def __len__(self) -> int:
        return len(self.samples)

    def __repr__(self) -> str:
        title, _, rows, notes = self._grid()
        width = max(16, *(len(row[0]) for row in rows))
        lines = (f"  {name:<{width}} {own:<33} {''.join(more)}" for name, own, *more in rows)
        return "\n".join([title, *map(str.rstrip, lines), *notes])

    def _repr_html_(self) -> str:
        return html_table(*self._grid())

    def _grid(self) -> tuple[str, list[str], list[list[str]], list[str]]:
        """Return the printed table's title, header, rows (one per metric) and footnotes."""
        title = f"{self.env}, {self.episodes_text()}, mean [95% interval]"
        header = ["metric", "mean [95% interval]"]
        rows = [[self._label(metric), self.marked(metric)] for metric in self]
        if self.drives is not None:
            title += " for these drives alone, and over drives"
            header = ["metric", "these drives", "over drives"]
            rows = [[*row, str(self.over_drives(m))] for row, m in zip(rows, self, strict=True)]
        notes = [f"* The policy {note}." for note in self.notes]
        below = safety_footnotes({"": self}) + footnotes([row[1] for row in rows], len(self.seeds))
        return title + " *" * bool(notes), header, rows, notes + below

    def _label(self, metric: str) -> str:
        return metric_label(metric, self.scenery, in_info=self.in_info) if self.scenery else metric

    def to_frame(self) -> "DataFrame":
        """Return a pandas DataFrame with a row per metric: `metric`, `mean`, `low` and `high`.

        It needs the `pandas` extra. `pandas.DataFrame(result.samples)` has a row for each episode.
        """
        ends = zip(*self.values(), strict=True)
        return data_frame({"metric": list(self), **dict(zip(Interval._fields, ends, strict=True))})

    def episodes_text(self) -> str:
        return f"{len(self.seeds)} episodes {getattr(self.config, '_setting', str)()}".strip()

    def by_drive(self, metric: str) -> dict[str, Interval]:
        """Return a metric's interval for each recorded drive that the episodes drew."""
        if self.drives is None:
            raise InputError("These episodes were not played behind the same, several drives.")
        self[metric]  # Raises for an unknown metric.
        own = {name: self.samples[metric][self.drives == name] for name in np.unique(self.drives)}
        return {str(n): mean_interval(one).within(*self._bounds(metric)) for n, one in own.items()}

    def over_drives(self, metric: str) -> Interval:
        """Return the mean of `by_drive`, with an interval that holds for other, similar drives."""
        means = [interval.mean for interval in self.by_drive(metric).values()]
        return mean_interval(means).within(*self._bounds(metric))

    def __sub__(self, other: "Evaluation") -> "Evaluation":
        """Return the paired difference, between episodes that had the same random numbers."""
        if (self.pairing, self.seeds) != (other.pairing, other.seeds):
            sides = ((one.seeds.start, len(one.seeds), *one.pairing) for one in (self, other))
            parts = zip(("seeds", "episodes", "tasks", "horizons"), *sides, strict=False)
            differing = "; ".join(f"{what} {a} and {b}" for what, a, b in parts if a != b)
            raise InputError(
                "A paired difference needs the same task, seed, episodes and horizon. "
                f"These have the {differing}."
            )
        pools = {m: self.pools[m] + other.pools[m] for m in self.pools if m in other.pools}
        shared = [m for m in self if m in other.samples and len(pools.get(m, ())) <= 2]
        if self.env != other.env:  # Two variants of one road may have different rewards.
            shared = [metric for metric in shared if metric != "return"]
        samples = {name: paired(self.samples[name], other.samples[name]) for name in shared}
        notes = tuple(dict.fromkeys(self.notes + other.notes))
        bounds = {name: self._bounds(name, other) for name in shared}
        drives = self.drives if np.array_equal(self.drives, other.drives) else None  # type: ignore[arg-type]
        return replace(
            self, samples=samples, pools=pools, notes=notes, bounds=bounds, drives=drives
        )

    def marked(self, metric: str, factor: float = 1) -> str:
        """Format a metric's interval, with a "?" if it rests on too few episodes to be trusted."""
        interval = self[metric].times(factor)
        if metric in self.pools:
            shaky = min(pool.episodes for pool in self.pools[metric]) < _FEW_POOLED
        else:
            shaky = is_shaky(self.samples[metric])
        return f"{interval} ?" if shaky and not np.isnan(interval.low) else str(interval)

    def as_dict(self) -> dict[str, dict[str, float]]:
        return {metric: interval._asdict() for metric, interval in self.items()}


def across_runs(
    runs: Sequence[Evaluation], metric: str, minus: Evaluation | None = None
) -> Interval:
    """Return a metric's interval over training runs, or that of its difference from `minus`."""
    if metric in runs[0].pools:
        pool = Pool.of_runs([run.pools[metric][0] for run in runs])
        found = pool.minus(*minus.pools[metric]) if minus else pool.interval()
    else:
        samples = np.array([run.samples[metric] for run in runs])
        found = crossed_interval(paired(samples, minus.samples[metric] if minus else 0))
    return found.within(*runs[0]._bounds(metric, minus))


def worst_ttc(result: Evaluation) -> float | None:
    """Return the least time to collision of any episode, or None if none was measured."""
    is_difference = result.bounds.get(MIN_TTC, UNBOUNDED)[0] < 0
    if MIN_TTC not in result.samples or is_difference or np.isnan(result.samples[MIN_TTC]).all():
        return None
    return float(np.nanmin(result.samples[MIN_TTC]))


def safety_footnotes(results: Mapping[str, Evaluation]) -> list[str]:
    """Give each named result's closest call, which a mean hides, and say what a crash counts as."""
    worst = ((name, worst_ttc(result)) for name, result in results.items())
    texts = [
        f"{least:.2f} s{name and f' for {name}'}" for name, least in worst if least is not None
    ]
    meaning = f"{MIN_TTC} is the mean of each episode's least."
    notes = [f"{meaning} The worst episode has {', '.join(texts)}."] if texts else []
    stopping = (result.config for result in results.values() if "emergency_stops" in result)
    if any(isinstance(config, ConvoyV1Config) and config.max_braking for config in stopping):
        notes.append("With max_braking, emergency_stops counts what would have been collisions.")
    return notes


def footnotes(texts: Sequence[str], episodes: int) -> list[str]:
    notes = []
    if any(text.endswith(" ?") for text in texts):
        notes.append("? A few episodes decide this interval, so it may be too narrow. Play more.")
    if 1 < episodes < _FEW_EPISODES:
        notes.append(
            "With so few episodes, an interval misses rare events: see the manual's Intervals."
        )
    return notes


def summary(results: Mapping[str, Evaluation], si_of: Scenery | None = None) -> dict[str, Any]:
    """Return several policies' results on one task, as `evaluate --json` prints them.

    If `si_of` gives the road's scenery, the metrics are converted to SI units.
    """
    *_, last = results.values()  # The first may be a reference that ran with another config.

    def entry(metric: str, interval: Interval) -> dict[str, float]:
        return interval.times(unit_of(metric, si_of, "si").factor if si_of else 1)._asdict()

    policies = {name: {m: entry(m, one) for m, one in own.items()} for name, own in results.items()}
    config = last.config.model_dump(mode="json")
    content = {"format": FORMAT, "env": last.env, "config": config, "policies": policies}
    notes = {name: list(result.notes) for name, result in results.items() if result.notes}
    content |= {"units": "si"} if si_of else {}
    if replays := {name: own for name, own in results.items() if own.drives is not None}:
        content["over_drives"] = {
            name: {m: entry(m, own.over_drives(m)) for m in own} for name, own in replays.items()
        }
        content["by_drive"] = {
            name: {m: {d: entry(m, one) for d, one in own.by_drive(m).items()} for m in own}
            for name, own in replays.items()
        }
    return content | ({"notes": notes} if notes else {})
