"""Several policies' scores over the values of some fields, and the tables made of them."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import choose
from traffic_gym.engine.task.cars import Scenery
from traffic_gym.engine.task.config import disturbances
from traffic_gym.evaluation.intervals import UNDEFINED, Interval
from traffic_gym.evaluation.results import Evaluation, across_runs, footnotes
from traffic_gym.storage.tables import csv_text, markdown_table, markdown_text

FORMAT = 1
_OWN_COLUMNS = ("format", "policy", "metric", "note", *Interval._fields)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns. Intervals are 95%, over episodes and training runs.

    Attributes:
        env: The task's id.
        seeds: Those of the episodes, which are the same for all.
        points: Each combination of the varied fields' values.
        evaluations: For each policy and point, an `Evaluation` a run; none if it is left out.
        left_out: Why, by the policy and the index of the point.
        headline: The metric that is shown unless another is asked for.
        scenery: The road's lanes and units.

    Example:
        print(traffic_gym.compare("PaceCar", ["expert"], {"cars": [12, 16]}).markdown("flow"))
    """

    env: str
    seeds: range
    points: list[dict[str, Any]]
    evaluations: dict[str, list[list[Evaluation]]]
    headline: str
    scenery: Scenery
    left_out: dict[tuple[str, int], str] = field(default_factory=dict)

    @property
    def fields(self) -> list[str]:
        return list(self.points[0])

    @property
    def metrics(self) -> list[str]:
        return list(
            dict.fromkeys(m for name in self.evaluations for r in self._all(name) for m in r)
        )

    @property
    def notes(self) -> dict[str, list[str]]:
        """What a reader must know of a policy, such as which observation it read."""
        notes = {
            name: [n for run in self._all(name) for n in run.notes] for name in self.evaluations
        }
        return {name: list(dict.fromkeys(own)) for name, own in notes.items() if own}

    def metric_named(self, metric: str | None) -> str:
        return self.headline if metric is None else choose("metric", metric, self.metrics)

    def intervals(self, policy: str, metric: str | None = None) -> list[Interval]:
        """One for each point. It is NaN where the policy is left out."""
        metric = self.metric_named(metric)
        if policy not in self.evaluations:
            policy = choose("policy", policy, self.evaluations)
        return [
            across_runs(runs, metric) if runs and all(metric in r for r in runs) else UNDEFINED
            for runs in self.evaluations[policy]
        ]

    def table(self, metric: str | None = None) -> dict[str, Array]:
        """Columns for a DataFrame: policy, each varied field, metric, mean, low and high."""
        rows = [row for row, _ in self._rows(metric)]
        return {name: _column([row[name] for row in rows]) for name in rows[0]}

    def csv(self, metric: str | None = None) -> str:
        """`table` with a `format` column, and a `note` column if there is anything to note."""
        rows = [
            {name: _cell(value) for name, value in row.items()} | ({"note": note} if note else {})
            for row, note in self._rows(metric)
        ]
        return csv_text(rows, FORMAT)

    def as_dict(self) -> dict[str, Any]:
        """What `evaluate --vary --json` prints."""
        rows = [row | ({"note": note} if note else {}) for row, note in self._rows(None)]
        episodes = {"episodes": len(self.seeds), "seed": self.seeds.start}
        return {"format": FORMAT, "env": self.env, **episodes, "fields": self.fields, "rows": rows}

    def markdown(self, metric: str | None = None) -> str:
        """One metric, with a row for each point and a column for each policy."""
        title, header, rows, notes = self.grid(metric)
        parts = [f"{markdown_text(title)}\n", markdown_table(header, rows)]
        return "\n".join([*parts, *(f"{markdown_text(note)}\n" for note in notes)])

    def grid(self, metric: str | None = None) -> tuple[str, list[str], list[list[str]], list[str]]:
        """The title, header, rows and footnotes of `markdown`."""
        metric, notes = self.metric_named(metric), self.notes
        header, columns = list(self.fields), []
        for name, by_point in self.evaluations.items():
            runs = max(map(len, by_point))
            header.append(name + f" ({runs} runs)" * (runs > 1) + " *" * (name in notes))
            columns.append(
                [
                    own[0].marked(metric) if len(own) == 1 and metric in own[0] else str(interval)
                    for own, interval in zip(by_point, self.intervals(name, metric), strict=True)
                ]
            )
        rows = [
            [*map(value_text, point.values()), *cells]
            for point, *cells in zip(self.points, *columns, strict=True)
        ]
        below = [f"* {name} {note}." for name, own in notes.items() for note in own]
        if any(disturbances(run.config) for run in self._all("published")):
            below.append("published is disturbed here like the others.")
        below += self.reasons_left_out()
        below += footnotes([cell for column in columns for cell in column], len(self.seeds))
        episodes = f"{len(self.seeds)} episodes from seed {self.seeds.start}"
        return f"{self.env}: {metric}, mean [95% interval], {episodes}", header, rows, below

    def reasons_left_out(self) -> list[str]:
        places: dict[tuple[str, str], list[str]] = {}
        for (policy, point), reason in self.left_out.items():
            places.setdefault((policy, reason), []).append(point_text(self.points[point]))
        return [
            f"{policy} is left out at {first}{f' and {len(more)} more' * bool(more)}: {reason}"
            for (policy, reason), (first, *more) in places.items()
        ]

    def __repr__(self) -> str:
        return self.markdown()

    def _all(self, policy: str) -> Iterator[Evaluation]:
        return (run for runs in self.evaluations.get(policy, ()) for run in runs)

    def _rows(self, metric: str | None) -> Iterator[tuple[dict[str, Any], str]]:
        metrics = self.metrics if metric is None else [self.metric_named(metric)]
        for name, by_point in self.evaluations.items():
            intervals = {one: self.intervals(name, one) for one in metrics}
            for index, (point, runs) in enumerate(zip(self.points, by_point, strict=True)):
                notes = dict.fromkeys(note for run in runs for note in run.notes)
                note = self.left_out.get((name, index), "; ".join(notes))
                values = {f"field_{k}" if k in _OWN_COLUMNS else k: v for k, v in point.items()}
                for one, found in intervals.items():
                    yield {"policy": name, **values, "metric": one, **found[index]._asdict()}, note


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def value_text(value: Any) -> str:
    """A field's value, much as `--set` takes it."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}={value_text(item)}" for key, item in value.items()) + "}"
    if isinstance(value, float):
        return f"{value:.10g}"
    return value if isinstance(value, str) else "none" if value is None else json.dumps(value)


def point_text(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value_text(value)}" for name, value in point.items())


def _cell(value: Any) -> Any:
    if is_number(value):
        return "" if math.isnan(value) else value
    return value_text(value)


def _column(values: list[Any]) -> Array:
    if all(map(is_number, values)) or {type(value) for value in values} in ({str}, {bool}):
        return np.array(values)
    return np.fromiter(values, object, len(values))
