"""The summary that ends `train` and `evaluate`: a row for each policy, on a few metrics."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from traffic_gym.cli.display import print_split_table, reference_among
from traffic_gym.engine.task.features import COMMON_METRICS
from traffic_gym.engine.task.registry import TASKS
from traffic_gym.engine.task.task import Task
from traffic_gym.engine.task.units import Units
from traffic_gym.evaluation.comparison import Comparison, value_text
from traffic_gym.evaluation.intervals import Interval
from traffic_gym.evaluation.metrics.safety import MIN_TTC, SAFETY_METRICS
from traffic_gym.evaluation.results import Evaluation, footnotes

# Beside its headline, a road shows the first three of these metrics that it measures.
_BY_IMPORTANCE = (
    *("flow", "collisions", MIN_TTC, "emergency_stops", "blocked", "fuel"),
    *("journey_time", "hard_braking", "travel_time", "stopped"),
)
_MORE_IS_BETTER = {"return", "flow", "mean_speed", "speed_ratio", MIN_TTC}
_LESS_IS_BETTER = {*_BY_IMPORTANCE, *SAFETY_METRICS, "low_ttc", "speed_drop"} - _MORE_IS_BETTER
_UNCLEAR, _SAME = "unclear", "the same"
_ROUNDING = 1e-9  # A smaller difference is only floating-point rounding.


class _Difference(NamedTuple):
    text: str
    verdict: str  # Empty if the difference is undefined.
    is_shaky: bool  # Whether a few episodes decide the interval.

    @property
    def is_clear(self) -> bool:
        return self.verdict not in ("", _UNCLEAR, _SAME)

    @property
    def in_words(self) -> str:
        if not self.is_clear and self.verdict != _SAME:
            return "not clearly different"
        return self.verdict

    def after(self, number: str) -> str:
        """Return a table's cell: `number`, then the verdict."""
        return f"{number} {self.verdict}".rstrip() + " ?" * self.is_shaky


class Summary:
    """Compares each policy with a reference policy, and says in a word how each difference went.

    `metrics` and `reference` replace the usual choices. The first metric is the headline.
    """

    def __init__(
        self,
        scores: Comparison,
        task: Task[Any],
        units: Units,
        metrics: Sequence[str] = (),
        reference: str | None = None,
    ) -> None:
        self._scores, self._units = scores, units
        is_users_road = TASKS[task.entry.road].has_users_code
        # A user's road may give any name a meaning of its own, so its metrics are not judged.
        self._unjudged = {m.name for m in task.metrics if is_users_road and m not in COMMON_METRICS}
        own_reward = is_users_road or task.entry.reward_change is not None
        self._metrics = list(metrics) or _main_metrics(scores, own_reward)
        self._reference = scores._resolve(reference) if reference else _default_reference(scores)

    @classmethod
    def of_results(
        cls, results: Mapping[str, Evaluation], task: Task[Any], units: Units
    ) -> "Summary":
        """Summarise one evaluation of each policy."""
        *_, last = results.values()
        runs = {name: [[result]] for name, result in results.items()}
        headline = "return" if task.headline == "reward" else task.headline
        return cls(
            Comparison(last.env, last.seeds, [{}], runs, headline, task.scenery), task, units
        )

    def print(self, after_table: bool) -> None:
        scores, units, reference = self._scores, self._units, self._reference
        _, header, _, notes = scores.grid(self._metrics[0], units, reference)
        keys = [*header[: len(scores.fields)], "policy"]
        headline, *others = (
            scores._metric_label(metric, units).replace(" (", "\n(") for metric in self._metrics
        )
        main = [headline, *[f"minus {reference}, paired"] * bool(reference)]
        values = [scores.values(field, units) for field in scores.fields]
        by_policy = [self._rows(policy) for policy in scores.evaluations]
        rows = [
            [*(value_text(column[point]) for column in values), *own[point]]
            for point in range(len(scores.points))
            for own in by_policy
        ]
        if after_table:
            print()
        title = f"Summary of {scores.env}, {scores._episodes_text()}"
        print_split_table(title, [keys, main, others], rows)
        if reference:
            print(
                f"Better or worse: the 95% interval of the difference from {reference} excludes 0."
            )
        if any(run.drives is not None for run in scores._runs()):
            print("The table holds for these drives alone.")
        notes += footnotes([cell for row in rows for cell in row], len(scores.seeds))
        for note in dict.fromkeys(notes):
            print(note)

    def _rows(self, policy: str) -> list[tuple[str, ...]]:
        """Return a policy's row at each point. Only the headline has room for an interval."""
        scores, reference = self._scores, self._reference
        runs = max(map(len, scores.evaluations[policy]))
        name = policy + f" ({runs} runs)" * (runs > 1) + " *" * (policy in scores.notes)
        columns = [[name] * len(scores.points)]
        for metric in self._metrics:
            is_headline = metric == self._metrics[0]
            cells = list(scores._cells(policy, metric, self._units, None))
            means = [cell.split()[0] for cell in cells]
            if reference is None:
                columns.append(cells if is_headline else means)
            elif reference == policy:
                columns += [means, *[[""] * len(means)] * is_headline]
            elif is_headline:
                differences = self._differences(policy, metric, reference)
                columns += [means, [one.after(one.text) for one in differences]]
            else:
                pairs = zip(means, self._differences(policy, metric, reference), strict=True)
                columns.append([one.after(mean) if one.is_clear else mean for mean, one in pairs])
        return list(zip(*columns, strict=True))

    def gains_of(self, policy: str) -> list[str]:
        """Say how a policy did against the reference, and against the one with the best return."""
        if self._reference is None or self._reference == policy:
            return []
        rivals = [name for name in self._scores.evaluations if name != policy]
        best = max(rivals, key=lambda name: self._scores.intervals(name, "return")[0].mean)
        return [self._gain(policy, rival) for rival in dict.fromkeys([self._reference, best])]

    def _gain(self, policy: str, rival: str) -> str:
        """Give the difference in the headline. Add any other loss, and a user's own return."""
        headline, *others = self._metrics
        [gain] = self._differences(policy, headline, rival)
        unit = self._scores.unit(headline, self._units).name.partition(",")[0]
        amount = f"{gain.text} {unit}".rstrip()
        ours, theirs = (self._scores.intervals(name, headline)[0].mean for name in (policy, rival))
        # A return has no natural zero, so a share of it means nothing.
        if gain.is_clear and headline != "return" and 0 < theirs < math.inf:
            amount += f", or {ours / theirs - 1:+.1%}"
        text = f"Against {rival}, the {policy}'s {headline} is {gain.in_words}: {amount}."
        # The table marks a shaky difference only from the reference.
        if gain.is_clear and gain.is_shaky and rival != self._reference:
            text += " A few episodes decide that interval."
        for metric in others:
            [other] = self._differences(policy, metric, rival)
            if other.verdict == "worse" or metric == "return":
                text += f" It is {other.in_words} in {metric}."
        return text

    def _differences(self, policy: str, metric: str, minus: str) -> list[_Difference]:
        """Return a policy's paired difference at each point."""
        asked = policy, metric, self._units, minus
        pairs = zip(self._scores.intervals(*asked), self._scores._cells(*asked), strict=True)
        return [
            _Difference(
                _difference_text(interval), self._verdict(metric, interval), cell.endswith("?")
            )
            for interval, cell in pairs
        ]

    def _verdict(self, metric: str, difference: Interval) -> str:
        """Return a word for a difference, or "" if the difference is undefined."""
        mean, low, high = difference
        if math.isnan(mean):
            return ""
        if all(abs(end) < _ROUNDING for end in difference):
            return _SAME
        # An infinite difference, as in the fuel of cars that never moved, has no interval.
        if not (low > 0 or high < 0 or math.isinf(mean)):
            return _UNCLEAR
        if metric in self._unjudged or metric not in _MORE_IS_BETTER | _LESS_IS_BETTER:
            return "higher" if mean > 0 else "lower"
        return "better" if (mean > 0) == (metric in _MORE_IS_BETTER) else "worse"


def _difference_text(difference: Interval) -> str:
    """Format a difference. If an end that excludes 0 would be printed as 0, add decimals."""
    mean, low, high = difference
    nearest = max(low, -high)  # Positive if the interval excludes 0.
    if nearest > _ROUNDING and re.search(r"\[0\.0+,| 0\.0+]", str(difference)):
        digits = math.ceil(-math.log10(nearest))
        return f"{mean:.{digits}f} [{low:.{digits}f}, {high:.{digits}f}]"
    return str(difference)


def _main_metrics(scores: Comparison, own_reward: bool) -> list[str]:
    """Return the headline and up to three more. A user's own reward is what their agent learns."""
    wanted = dict.fromkeys([*["return"] * own_reward, *_BY_IMPORTANCE])
    measured = [
        metric
        for metric in wanted
        if metric != scores.headline
        and any(metric in run and not math.isnan(run[metric].mean) for run in scores._runs())
    ]
    return [scores.headline, *measured[:3]]


def _default_reference(scores: Comparison) -> str | None:
    """Choose as the full table does. A policy with several training runs cannot be subtracted."""
    single = {
        name: next(scores._runs(name))
        for name, at_points in scores.evaluations.items()
        if max(map(len, at_points)) == 1
    }
    return reference_among(single) if single and len(scores.evaluations) > 1 else None
