"""Several policies' scores over the values of some fields, and the tables made of them."""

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
from traffic_gym.engine.task.units import LESS_IS_BETTER, Unit, Units, is_fuel, is_si, unit_of
from traffic_gym.evaluation.intervals import UNDEFINED, Interval, crossed_interval
from traffic_gym.evaluation.results import Evaluation, across_runs, footnotes
from traffic_gym.storage.tables import csv_text, markdown_table, markdown_text

if TYPE_CHECKING:
    from pandas import DataFrame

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
    sceneries: list[Scenery] = field(default_factory=list)  # Each point's, as a step may vary.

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

    def intervals(
        self,
        policy: str,
        metric: str | None = None,
        units: Units = "cells",
        minus: str | None = None,
    ) -> list[Interval]:
        """One for each point. It is NaN where the policy is left out.

        Args:
            policy: Its name.
            metric: By default the task's headline.
            units: "cells" keeps the road's own. "si" gives veh/h, veh/km, m/s and s.
            minus: Another policy's name, for the paired difference from that one.
        """
        metric, found = self.metric_named(metric), []
        others = self._references(minus)
        for runs, other in zip(self.evaluations[self._named(policy)], others, strict=True):
            played = [*runs, *other] if runs and (other or minus is None) else []
            defined = played and all(metric in run for run in played)
            found.append(across_runs(runs, metric, *other) if defined else UNDEFINED)
        units_at = (unit_of(metric, road, units) for road in self._roads)
        return [one.times(unit.factor) for one, unit in zip(found, units_at, strict=True)]

    def values(self, name: str, units: Units = "cells") -> list[Any]:
        """A varied field's value at each point."""
        factors = (unit_of(name, road, units).factor for road in self._roads)
        pairs = zip((point[name] for point in self.points), factors, strict=True)
        return [value * by if by != 1 and is_number(value) else value for value, by in pairs]

    def table(
        self, metric: str | None = None, units: Units = "cells", minus: str | None = None
    ) -> dict[str, Array]:
        """Columns for a DataFrame: policy, each varied field, metric, mean, low and high.

        In SI, `unit` follows. With `minus`, the numbers are paired differences from that policy.
        """
        rows = [row for row, _ in self._rows(metric, units, minus)]
        return {name: _column([row[name] for row in rows]) for name in rows[0]}

    def to_frame(
        self, metric: str | None = None, units: Units = "cells", minus: str | None = None
    ) -> "DataFrame":
        """`table` as a pandas frame. It needs the `pandas` extra."""
        return data_frame(self.table(metric, units, minus))

    def csv(
        self, metric: str | None = None, units: Units = "cells", minus: str | None = None
    ) -> str:
        """`table` with a `format` column, and a `note` column if there is anything to note."""
        rows = [
            {name: _cell(value) for name, value in row.items()} | ({"note": note} if note else {})
            for row, note in self._rows(metric, units, minus)
        ]
        return csv_text(rows, FORMAT)

    def as_dict(self, units: Units = "cells", minus: str | None = None) -> dict[str, Any]:
        """What `evaluate --vary --json` prints."""
        found = self._rows(None, units, minus)
        rows = [row | ({"note": note} if note else {}) for row, note in found]
        episodes = {"episodes": len(self.seeds), "seed": self.seeds.start}
        about = {"format": FORMAT, "env": self.env, **episodes, "fields": self.fields}
        runs = [run for name in self.evaluations for run in self._all(name)]
        for source, key in (("drive", "drives"), ("drivers", "drivers")):
            files: list[Any] = [getattr(run.config, source, None) for run in runs]
            if sums := {one.checksum: one.source for one in files if hasattr(one, "checksum")}:
                about[key] = sums
        return about | {"rows": rows}

    def markdown(
        self, metric: str | None = None, units: Units = "cells", minus: str | None = None
    ) -> str:
        """One metric, with a row for each point and a column for each policy."""
        title, header, rows, notes = self.grid(metric, units, minus)
        parts = [f"{markdown_text(title)}\n", markdown_table(header, rows)]
        return "\n".join([*parts, *(f"{markdown_text(note)}\n" for note in notes)])

    def grid(
        self, metric: str | None = None, units: Units = "cells", minus: str | None = None
    ) -> tuple[str, list[str], list[list[str]], list[str]]:
        """The title, header, rows and footnotes of `markdown`."""
        metric, notes = self.metric_named(metric), self.notes
        header, columns = [self._labelled(name, units) for name in self.fields], []
        for name in self.compared_with(minus):
            runs = max(map(len, self.evaluations[name]))
            header.append(name + f" ({runs} runs)" * (runs > 1) + " *" * (name in notes))
            columns.append(list(self._cells(name, metric, units, minus)))
        values = [map(value_text, self.values(name, units)) for name in self.fields]
        rows = [list(row) for row in zip(*values, *columns, strict=True)]
        below = [f"* {name} {note}." for name, own in notes.items() for note in own]
        if any(disturbances(run.config) for run in self._all("published")):
            below.append("published is disturbed here like the others.")
        below += [*self._over_drives(metric, units, minus), *self.reasons_left_out()]
        below += footnotes([cell for column in columns for cell in column], len(self.seeds))
        what = self._labelled(metric, units) + LESS_IS_BETTER * is_fuel(metric, self.scenery)
        what += "" if minus is None else f", minus {self._named(minus)}, paired"
        played = {run.episodes_text() for name in self.evaluations for run in self._all(name)}
        episodes = played.pop() if len(played) == 1 else f"{len(self.seeds)} episodes"
        episodes += f" from seed {self.seeds.start}"
        return f"{self.env}: {what}, mean [95% interval], {episodes}", header, rows, below

    def compared_with(self, minus: str | None) -> list[str]:
        """The policies' names, but for that of `minus`."""
        names = [name for name in self.evaluations if minus is None or name != self._named(minus)]
        if not names:
            raise refused("minus", "a difference needs a second policy.")
        return names

    @property
    def _roads(self) -> list[Scenery]:
        return self.sceneries or [self.scenery] * len(self.points)

    def _named(self, policy: str) -> str:
        return policy if policy in self.evaluations else choose("policy", policy, self.evaluations)

    def _references(self, minus: str | None) -> list[list[Evaluation]]:
        if minus is None:
            return [[] for _ in self.points]
        if any(len(runs) > 1 for runs in self.evaluations[self._named(minus)]):
            raise refused("minus", f"{minus} has several runs. Subtract a policy that has one.")
        return self.evaluations[self._named(minus)]

    def _labelled(self, name: str, units: Units) -> str:
        has_units = is_si(units) or is_fuel(self.headline, self.scenery)
        return self.unit(name, units).label(name) if has_units else name

    def unit(self, name: str, units: Units) -> Unit:
        """Of a metric or a field. Where the lanes are varied, it is that of the most."""
        return unit_of(name, max(self._roads, key=lambda road: road.lanes), units)

    def _cells(self, policy: str, metric: str, units: Units, minus: str | None) -> Iterator[str]:
        """A lone run's interval is marked if it is in doubt."""
        intervals = self.intervals(policy, metric, units, minus)
        each = self.evaluations[policy], self._references(minus), self._roads, intervals
        for runs, other, road, interval in zip(*each, strict=True):
            if len(runs) > 1 or math.isnan(interval.mean):
                yield str(interval)
            else:
                result = runs[0] - other[0] if other else runs[0]
                yield result.marked(metric, unit_of(metric, road, units).factor)

    def _over_drives(self, metric: str, units: Units, minus: str | None) -> Iterator[str]:
        """The cells hold for their drives alone. These lines hold for others like them."""
        for name in self.compared_with(minus):
            each = self.evaluations[name], self._references(minus), self._roads, self.points
            for runs, other, road, point in zip(*each, strict=True):
                results = [run - other[0] for run in runs] if other else runs * (minus is None)
                if results and results[0].drives is not None and metric in results[0]:
                    means = [[one.mean for one in r.by_drive(metric).values()] for r in results]
                    found = crossed_interval(np.array(means) * unit_of(metric, road, units).factor)
                    where = f" at {point_text(point)}" * bool(point)
                    whose = name + f" minus {minus}" * bool(other)
                    yield f"Over drives, {metric} of {whose}{where}: {found}."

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

    def _all(self, policy: str) -> Iterator[Evaluation]:
        return (run for runs in self.evaluations.get(policy, ()) for run in runs)

    def _rows(
        self, metric: str | None, units: Units, minus: str | None
    ) -> Iterator[tuple[dict[str, Any], str]]:
        metrics = self.metrics if metric is None else [self.metric_named(metric)]
        taken = (*_OWN_COLUMNS, *["unit"] * is_si(units), *["minus"] * (minus is not None))
        values = {f"field_{k}" if k in taken else k: self.values(k, units) for k in self.fields}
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
                    yield row | ({} if minus is None else {"minus": self._named(minus)}), note


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def value_text(value: Any) -> str:
    """A field's value, much as `--set` takes it."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}={value_text(item)}" for key, item in value.items()) + "}"
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, float):
        return f"{value:.10g}"
    return (
        value
        if isinstance(value, str)
        else "none"
        if value is None
        else json.dumps(value, default=str)
    )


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
