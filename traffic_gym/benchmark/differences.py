"""Paired differences between any two policies of a benchmark."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from traffic_gym.benchmark.lookups import Data, entries_of
from traffic_gym.benchmark.measures import case_units
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, unknown
from traffic_gym.core.notebook import data_frame, html_table
from traffic_gym.engine.task.units import Unit
from traffic_gym.evaluation.intervals import Interval, mean_interval, paired, t_quantile
from traffic_gym.evaluation.metrics.pooled import Pool
from traffic_gym.evaluation.results import Evaluation, across_runs

if TYPE_CHECKING:
    from pandas import DataFrame


class Differences(Mapping[str, dict[str, Interval]]):
    """One policy's results minus another's, as `Results.minus` returns them.

    It maps each case that both played to each metric's mean difference and 95% interval.

    Example:
        benchmark.load("results").minus("mine", "ablation")["Cooperative"]["flow"].low > 0
    """

    def __init__(self, data: Data, first: str, second: str) -> None:
        cases = data["cases"]
        known = dict.fromkeys(name for case in cases.values() for name in case["policies"])
        for name in (name for name in (first, second) if name not in known):
            raise unknown("policy", name, known)
        if first == second:
            raise InputError(f"minus: both policies are {first!r}. Name two.")
        shared = {n: case for n, case in cases.items() if {first, second} <= {*case["policies"]}}
        if not shared:
            raise InputError(f"minus: {first!r} and {second!r} have no case in common.")
        self._title = f"{first} minus {second}, mean [95% interval]"
        self._units = {name: case_units(case) for name, case in shared.items()}
        self._cases = {}
        for name, case in shared.items():
            if not (stored := stored_difference(case, first, second)):
                raise InputError(
                    f"minus: these results are from an earlier release, which did not compare "
                    f"{first!r} with {second!r}. Run the benchmark again."
                )
            self._cases[name] = {metric: Interval.read(one) for metric, one in stored.items()}

    def __getitem__(self, case: str) -> dict[str, Interval]:
        if case not in self._cases:
            raise KeyError(str(unknown("case", case, self._cases)))
        return self._cases[case]

    def __iter__(self) -> Iterator[str]:
        return iter(self._cases)

    def __len__(self) -> int:
        return len(self._cases)

    def __repr__(self) -> str:
        lines = [self._title]
        for case, label, interval in self._lines():
            lines += [case] * bool(case) + [f"  {label:<40} {interval}"]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return html_table(self._title, ["case", "metric", "difference"], self._lines())

    def _lines(self) -> Iterator[list[str]]:
        for case, metrics in self.items():
            for index, (metric, interval) in enumerate(metrics.items()):
                label = Unit(name=self._units[case].get(metric, "")).label(metric)
                yield ["" if index else case, label, str(interval)]

    def to_frame(self) -> "DataFrame":
        """Return a DataFrame of `case`, `metric`, `mean`, `low`, `high` and `unit`.

        It needs the `pandas` extra.
        """
        rows = (
            (case, metric, *interval, self._units[case].get(metric, ""))
            for case, metrics in self.items()
            for metric, interval in metrics.items()
        )
        columns = "case", "metric", *Interval._fields, "unit"
        return data_frame(dict(zip(columns, zip(*rows, strict=True), strict=True)))


def stored_difference(case: Data, first: str, second: str) -> Data:
    """Return the stored intervals of `first` minus `second` on a case, by metric, if any."""
    if forward := _stored_in_row(case, first, second):
        return forward
    backward = {m: Interval.read(one) for m, one in _stored_in_row(case, second, first).items()}
    return {m: Interval(-mean, -high, -low)._asdict() for m, (mean, low, high) in backward.items()}


def _stored_in_row(case: Data, first: str, second: str) -> Data:
    row = case["policies"][first]
    if second == case.get("reference", "published"):
        return dict(row["minus_published"])
    if any("minus" in one for one in case["policies"].values()):
        return dict(row.get("minus", {}).get(second, {}))
    # Earlier releases compared only returns, and only with the scripted baselines.
    is_baseline = second in ("expert", "tuned") and second not in entries_of(case)
    return {"return": row[key]} if is_baseline and (key := f"minus_{second}") in row else {}


def between(ours: Sequence[Evaluation], theirs: Sequence[Evaluation], metric: str) -> Interval:
    """Return the difference of two policies' means, each over its own training runs.

    All runs played the same episodes, so those are paired. The runs are not: Welch's margin for
    them is added in quadrature.
    """
    if len(theirs) == 1:
        return across_runs(ours, metric, theirs[0])
    if len(ours) == 1:
        mean, low, high = across_runs(theirs, metric, ours[0])
        return Interval(-mean, -high, -low)
    if metric in ours[0].pools:
        own, other = (Pool.of_runs([r.pools[metric][0] for r in runs]) for runs in (ours, theirs))
        found = own.minus(other)
    else:
        sides = [np.array([run.samples[metric] for run in runs]) for runs in (ours, theirs)]
        mean, _, high = found = mean_interval(paired(*(side.mean(axis=0) for side in sides)))
        if math.isfinite(high):
            variances = np.array([side.mean(axis=1).var(ddof=1) / len(side) for side in sides])
            margin = math.hypot(high - mean, _welch_margin(variances, [*map(len, sides)]))
            found = Interval(mean, mean - margin, mean + margin)
    return found.within(*ours[0]._bounds(metric, theirs[0]))


def _welch_margin(variances: Array, counts: list[int]) -> float:
    """Return the 95% margin of a difference of two means, given the variance of each mean."""
    if not (total := float(variances.sum())):
        return 0.0
    degrees_of_freedom = 1 / ((variances / total) ** 2 / np.subtract(counts, 1)).sum()
    return t_quantile(degrees_of_freedom) * math.sqrt(total)
