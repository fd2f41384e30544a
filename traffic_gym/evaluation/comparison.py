"""`Comparison`: several policies' scores over a grid of config values, and its tables."""

import json
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import choose, refused
from traffic_gym.core.notebook import data_frame, html_table
from traffic_gym.engine.task.cars import Scenery
from traffic_gym.engine.task.config import disturbances
from traffic_gym.engine.task.units import (
    LESS_IS_BETTER,
    Unit,
    Units,
    is_fuel,
    is_si,
    metric_label,
    names_units,
    unit_of,
)
from traffic_gym.evaluation.intervals import UNDEFINED, Interval, crossed_interval
from traffic_gym.evaluation.results import Evaluation, across_runs, footnotes
from traffic_gym.storage.tables import csv_text, markdown_table, markdown_text

if TYPE_CHECKING:
    from pandas import DataFrame

FORMAT = 1
_RESERVED_COLUMNS = ("format", "policy", "metric", "note", *Interval._fields)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `compare`. Its intervals are 95%, over episodes and training runs.

    Attributes:
        env: The task's id.
        seeds: The episodes' seeds, which are the same for every policy and point.
        points: Each combination of the varied fields' values.
        evaluations: By policy and point, an `Evaluation` per training run. Empty if left out.
        left_out: The reason for each omission, by (policy, index of the point).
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
    sceneries: list[Scenery] = field(default_factory=list)  # Per point, as units may vary.

    @property
    def fields(self) -> list[str]:
        return list(self.points[0])

    @property
    def metrics(self) -> list[str]:
        return list(dict.fromkeys(metric for run in self._runs() for metric in run))

    @property
    def notes(self) -> dict[str, list[str]]:
        """Each policy's caveats, such as which observation it read."""
        notes = {p: [note for run in self._runs(p) for note in run.notes] for p in self.evaluations}
        return {name: list(dict.fromkeys(own)) for name, own in notes.items() if own}

    def metric_named(self, metric: str | None) -> str:
        return self.headline if metric is None else choose("metric", metric, self.metrics)

    def intervals(
        self,
        policy: str,
        metric: str | None = None,
        units: Units = "cells",
        minus: str | None = None,
    ) -> list[Interval]:
        """Return a policy's interval at each point, which is NaN where the policy is left out.

        Args:
            policy: The policy's name.
            metric: By default the task's headline.
            units: "cells" keeps the road's own. "si" gives veh/h, veh/km, m/s and s.
            minus: Another policy's name, to get the paired difference from that policy.
        """
        metric, found = self.metric_named(metric), []
        others = self._reference_runs(minus)
        for runs, other in zip(self.evaluations[self._resolve(policy)], others, strict=True):
            needed = [*runs, *other] if runs and (other or minus is None) else []
            defined = needed and all(metric in run for run in needed)
            found.append(across_runs(runs, metric, *other) if defined else UNDEFINED)
        units_at = (unit_of(metric, road, units) for road in self._roads)
        return [one.times(unit.factor) for one, unit in zip(found, units_at, strict=True)]

    def values(self, name: str, units: Units = "cells") -> list[Any]:
        """Return a varied field's value at each point."""
        factors = (unit_of(name, road, units).factor for road in self._roads)
        pairs = zip((point[name] for point in self.points), factors, strict=True)
        return [value * by if by != 1 and is_number(value) else value for value, by in pairs]

    def table(
        self, metric: str | None = None, units: Units = "cells", minus: str | None = None
    ) -> dict[str, Array]:
        """Return the columns of a table: policy, each varied field, metric, mean, low and high.

        In SI, `unit` follows. With `minus`, the numbers are paired differences from that policy.
        """
        rows = [row for row, _ in self._rows(metric, units, minus)]
        return {name: _column([row[name] for row in rows]) for name in rows[0]}

    def to_frame(
        self, metric: str | None = None, units: Units = "cells", minus: str | None = None
    ) -> "DataFrame":
        """Return `table` as a pandas DataFrame. This needs the `pandas` extra."""
        return data_frame(self.table(metric, units, minus))

    def csv(
        self, metric: str | None = None, units: Units = "cells", minus: str | None = None
    ) -> str:
        """Return `table` as CSV, with a `format` column and, if there are notes, a `note` one."""
        rows = [
            {key: _csv_cell(value) for key, value in row.items()} | ({"note": note} if note else {})
            for row, note in self._rows(metric, units, minus)
        ]
        return csv_text(rows, FORMAT)

    def as_dict(self, units: Units = "cells", minus: str | None = None) -> dict[str, Any]:
        """Return the content that `traffic-gym evaluate --vary --json` prints."""
        found = self._rows(None, units, minus)
        rows = [row | ({"note": note} if note else {}) for row, note in found]
        episodes = {"episodes": len(self.seeds), "seed": self.seeds.start}
        about = {"format": FORMAT, "env": self.env, **episodes, "fields": self.fields}
        for source, key in (("drive", "drives"), ("drivers", "drivers")):
            files: list[Any] = [getattr(run.config, source, None) for run in self._runs()]
            if checksums := {one.checksum: one.source for one in files if hasattr(one, "checksum")}:
                about[key] = checksums
        return about | {"rows": rows}

    def markdown(
        self, metric: str | None = None, units: Units = "cells", minus: str | None = None
    ) -> str:
        """Return a Markdown table of one metric, with a row per point and a column per policy."""
        title, header, rows, notes = self.grid(metric, units, minus)
        parts = [f"{markdown_text(title)}\n", markdown_table(header, rows)]
        return "\n".join([*parts, *(f"{markdown_text(note)}\n" for note in notes)])

    def grid(
        self, metric: str | None = None, units: Units = "cells", minus: str | None = None
    ) -> tuple[str, list[str], list[list[str]], list[str]]:
        """Return the title, header, rows and footnotes of `markdown`."""
        metric, notes = self.metric_named(metric), self.notes
        header, columns = [self._field_label(name, units) for name in self.fields], []
        for name in self.compared_with(minus):
            runs = max(map(len, self.evaluations[name]))
            header.append(name + f" ({runs} runs)" * (runs > 1) + " *" * (name in notes))
            columns.append(list(self._cells(name, metric, units, minus)))
        values = [map(value_text, self.values(name, units)) for name in self.fields]
        rows = [list(row) for row in zip(*values, *columns, strict=True)]
        below = [f"* {name} {note}." for name, own in notes.items() for note in own]
        if any(disturbances(run.config) for run in self._runs("published")):
            below.append("published is disturbed here like the others.")
        below += [*self._drive_footnotes(metric, units, minus), *self.reasons_left_out()]
        below += footnotes([cell for column in columns for cell in column], len(self.seeds))
        what = self._metric_label(metric, units) + LESS_IS_BETTER * is_fuel(metric, self.scenery)
        what += "" if minus is None else f", minus {self._resolve(minus)}, paired"
        title = f"{self.env}: {what}, mean [95% interval], {self._episodes_text()}"
        return title, header, rows, below

    def _episodes_text(self) -> str:
        texts = {run.episodes_text() for run in self._runs()}
        episodes = texts.pop() if len(texts) == 1 else f"{len(self.seeds)} episodes"
        return f"{episodes} from seed {self.seeds.start}"

    def compared_with(self, minus: str | None) -> list[str]:
        """Return the names of all policies except `minus`."""
        names = [name for name in self.evaluations if minus is None or name != self._resolve(minus)]
        if not names:
            raise refused("minus", "a difference needs a second policy.")
        return names

    @property
    def _roads(self) -> list[Scenery]:
        return self.sceneries or [self.scenery] * len(self.points)

    def _resolve(self, policy: str) -> str:
        return policy if policy in self.evaluations else choose("policy", policy, self.evaluations)

    def _reference_runs(self, minus: str | None) -> list[list[Evaluation]]:
        if minus is None:
            return [[] for _ in self.points]
        if any(len(runs) > 1 for runs in self.evaluations[self._resolve(minus)]):
            raise refused("minus", f"{minus} has several runs. Subtract a policy that has one.")
        return self.evaluations[self._resolve(minus)]

    @property
    def _labelled_road(self) -> Scenery:
        """The road whose units' names hold at every point: the widest, with a step other than 1 s.

        A step of 1 s would let a label say "s" for "steps".
        """
        return max(self._roads, key=lambda road: (road.lanes, road.step_seconds != 1))

    def _field_label(self, name: str, units: Units) -> str:
        return self.unit(name, units).label(name) if names_units(self.scenery, units) else name

    def _metric_label(self, metric: str, units: Units) -> str:
        in_info = {name for run in self._runs() for name in run.in_info}
        return metric_label(metric, self._labelled_road, units, in_info)

    def unit(self, name: str, units: Units) -> Unit:
        """Return the unit of a metric or field. If lanes vary, it is that of the widest road."""
        return unit_of(name, self._labelled_road, units)

    def _cells(self, policy: str, metric: str, units: Units, minus: str | None) -> Iterator[str]:
        """Yield a policy's table cell at each point. An unreliable single run gets a "?"."""
        intervals = self.intervals(policy, metric, units, minus)
        each = self.evaluations[policy], self._reference_runs(minus), self._roads, intervals
        for runs, other, road, interval in zip(*each, strict=True):
            if len(runs) > 1 or math.isnan(interval.mean):
                yield str(interval)
            else:
                result = runs[0] - other[0] if other else runs[0]
                yield result.marked(metric, unit_of(metric, road, units).factor)

    def _drive_footnotes(self, metric: str, units: Units, minus: str | None) -> Iterator[str]:
        """Yield intervals that generalise to other recordings of the lead car (drives).

        The table's own intervals hold only for the drives that were used.
        """
        for name in self.compared_with(minus):
            each = self.evaluations[name], self._reference_runs(minus), self._roads, self.points
            for runs, other, road, point in zip(*each, strict=True):
                results = [run - other[0] for run in runs] if other else runs * (minus is None)
                if results and results[0].drives is not None and metric in results[0]:
                    means = [[one.mean for one in r.by_drive(metric).values()] for r in results]
                    found = crossed_interval(np.array(means) * unit_of(metric, road, units).factor)
                    where = f" at {point_text(point)}" * bool(point)
                    unit = f" {unit_of(metric, road, units).name}".rstrip()
                    whose = name + f" minus {minus}" * bool(other)
                    yield f"Over drives, {metric} of {whose}{where}: {found}{unit}."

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

    def _repr_html_(self) -> str:
        return html_table(*self.grid())

    def _runs(self, policy: str | None = None) -> Iterator[Evaluation]:
        """Iterate over one policy's evaluations at all points, or over every policy's."""
        names = self.evaluations if policy is None else [policy]
        return (run for name in names for runs in self.evaluations.get(name, ()) for run in runs)

    def _rows(
        self, metric: str | None, units: Units, minus: str | None
    ) -> Iterator[tuple[dict[str, Any], str]]:
        metrics = self.metrics if metric is None else [self.metric_named(metric)]
        reserved = (*_RESERVED_COLUMNS, *["unit"] * is_si(units), *["minus"] * (minus is not None))
        values = {f"field_{k}" if k in reserved else k: self.values(k, units) for k in self.fields}
        for name in self.compared_with(minus):
            intervals = {one: self.intervals(name, one, units, minus) for one in metrics}
            for index, runs in enumerate(self.evaluations[name]):
                notes = dict.fromkeys(note for run in runs for note in run.notes)
                note = self.left_out.get((name, index), "; ".join(notes))
                point = {"policy": name, **{key: own[index] for key, own in values.items()}}
                for one, found in intervals.items():
                    row = {**point, "metric": one, **found[index]._asdict()}
                    if is_si(units):  # Programs read this column, so it keeps its spelling.
                        unit = unit_of(one, self._roads[index], units)
                        row["unit"] = unit.name.replace("veh/", "cars/")
                    yield row | ({} if minus is None else {"minus": self._resolve(minus)}), note


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def value_text(value: Any) -> str:
    """Format a field's value, much as it is written after `--set`."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}={value_text(item)}" for key, item in value.items()) + "}"
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, float):
        return f"{value:.10g}"
    if isinstance(value, str):
        return value
    return "none" if value is None else json.dumps(value, default=str)


def point_text(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value_text(value)}" for name, value in point.items())


def _csv_cell(value: Any) -> Any:
    if is_number(value):
        return "" if math.isnan(value) else value
    return value_text(value)


def _column(values: list[Any]) -> Array:
    if all(map(is_number, values)) or {type(value) for value in values} in ({str}, {bool}):
        return np.array(values)
    return np.fromiter(values, object, len(values))
