"""The comparison that `traffic-gym evaluate` runs for --vary, --metric, --minus or --out."""

import sys
import warnings
from collections import defaultdict
from contextlib import redirect_stdout
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from traffic_gym.cli import options
from traffic_gym.cli.display import print_table
from traffic_gym.cli.summary import Summary
from traffic_gym.core.errors import InputError, choose
from traffic_gym.core.progress import progress_bar
from traffic_gym.engine.factory.tasks import with_fields
from traffic_gym.engine.task.units import Units, is_fuel
from traffic_gym.evaluation.comparison import Comparison
from traffic_gym.evaluation.grid.points import Point, compare_at
from traffic_gym.evaluation.metrics.safety import SAFETY_METRICS
from traffic_gym.evaluation.scores import score
from traffic_gym.storage import files

_ENDINGS = (".csv", ".md", ".json", *options.PICTURES)


class Report(NamedTuple):
    metrics: list[str]
    units: Units
    minus: str | None  # The policy whose scores are subtracted from the others', per episode.
    only_in_tables: tuple[str, ...] = ()  # Further metrics, which are not drawn.

    @property
    def in_tables(self) -> list[str]:
        return [*self.metrics, *self.only_in_tables]


def compare_and_show(
    points: list[Point],
    policies: list[str],
    asked: Report,
    outs: list[Path],
    as_json: bool,
    brief: bool,
    **scoring: Any,
) -> None:
    if metrics := asked.metrics:  # Reject an unknown metric before the long evaluation.
        one_step = with_fields(points[0].on.task, {"horizon": 1})
        with warnings.catch_warnings(action="ignore"):
            known = score(one_step, "random", episodes=1, seed=0)
        metrics = [choose("metric", metric, known) for metric in metrics]
    for out in outs:
        choose("--out ending", out.suffix, _ENDINGS)
    for out in outs:
        files.prepare_folder(out.parent)
    agents = defaultdict(list)
    for name, source in dict.fromkeys(options.named_policies(policies)):
        agents[name].append(source)
    subtracted = asked.minus and agents[choose("--minus", asked.minus, agents)]
    if subtracted and (len(subtracted) > 1 or len(agents) < 2):
        raise InputError("--minus: name a policy that has one run, and give another policy too.")
    # Whatever a user's policy prints must not end up in the JSON.
    with progress_bar("Evaluating") as update, redirect_stdout(sys.stderr):
        result = compare_at(points, agents, on_progress=update, **scoring)
    default_metrics = [result.headline, *["flow"] * is_fuel(result.headline, result.scenery)]
    named = list(dict.fromkeys(map(result.metric_named, metrics)))
    report = asked._replace(metrics=named or default_metrics)
    if len(default_metrics) > 1 and not metrics and points[0].on.task._reads_in_si:
        report = report._replace(only_in_tables=SAFETY_METRICS)
    try:
        # Write the numbers first, so that an error in drawing cannot lose them.
        in_order = sorted(outs, key=lambda out: out.suffix.lower() in options.PICTURES)
        files.write_each(partial(_file, result, report, out) for out in in_order)
    finally:
        if as_json:
            print(_encode(result, report, ".json"), end="")
        else:
            if not brief:
                _print_tables(result, report)
            # A curve's summary has a row for each value, so it would push the curve out of sight.
            if brief or not result.fields:
                summary = Summary(result, points[0].on.task, report.units, named, report.minus)
                summary.print(after_table=not brief)
    if outs and not as_json:
        print(f"Wrote {', '.join(map(str, outs))}")


def _print_tables(result: Comparison, report: Report) -> None:
    footnotes = []
    # If no field is varied, there is room for the means as well as their differences.
    references = [report.minus] if result.fields else list(dict.fromkeys([None, report.minus]))
    for metric, minus in product(report.in_tables, references):
        title, header, rows, notes = result.grid(metric, report.units, minus)
        print_table(title, header, rows)
        footnotes += notes
    for note in dict.fromkeys(footnotes):
        print(note)


def _file(result: Comparison, report: Report, out: Path) -> dict[Path, str | bytes]:
    return {out: _encode(result, report, out.suffix.lower())}


def _encode(result: Comparison, report: Report, ending: str) -> str | bytes:
    metrics, units, minus, _ = report
    if ending == ".csv":
        return result.csv(None, units, minus)
    if ending == ".md":
        return "\n".join(result.markdown(metric, units, minus) for metric in report.in_tables)
    if ending == ".json":
        return files.json_text(result.as_dict(units, minus))
    from traffic_gym.plots.canvas import picture_bytes
    from traffic_gym.plots.metric_curves import comparison_figure

    return picture_bytes(comparison_figure(result, metrics, units, minus), ending)
