"""What `traffic-gym evaluate` does with --vary or --out."""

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


class Shown(NamedTuple):
    metrics: list[str]
    units: Units
    minus: str | None
    only_in_tables: tuple[str, ...] = ()

    @property
    def in_tables(self) -> list[str]:
        return [*self.metrics, *self.only_in_tables]


def compare_and_show(
    points: list[Point],
    policies: list[str],
    asked: Shown,
    outs: list[Path],
    as_json: bool,
    **playing: Any,
) -> None:
    if metrics := asked.metrics:  # A wrong name is told before the wait.
        brief = with_fields(points[0].on.task, {"horizon": 1})
        with warnings.catch_warnings(action="ignore"):
            known = score(brief, "random", episodes=1, seed=0)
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
        found = compare_at(points, agents, on_progress=update, **playing)
    usual = [found.headline, *["flow"] * is_fuel(found.headline, found.scenery)]
    shown = asked._replace(metrics=list(dict.fromkeys(map(found.metric_named, metrics))) or usual)
    if len(usual) > 1 and not metrics and points[0].on.task._reads_in_si:
        shown = shown._replace(only_in_tables=SAFETY_METRICS)
    try:
        # The numbers first, so that no trouble in drawing can lose them.
        in_order = sorted(outs, key=lambda out: out.suffix.lower() in options.PICTURES)
        files.write_in_turn(partial(_file, found, shown, out) for out in in_order)
    finally:
        if as_json:
            print(_content(found, shown, ".json"), end="")
        else:
            _print(found, shown)
    if outs and not as_json:
        print(f"Wrote {', '.join(map(str, outs))}")


def _print(found: Comparison, shown: Shown) -> None:
    below = []
    # At a single point, there is room for the means beside their differences.
    references = [shown.minus] if found.fields else list(dict.fromkeys([None, shown.minus]))
    for metric, minus in product(shown.in_tables, references):
        title, header, rows, notes = found.grid(metric, shown.units, minus)
        print_table(title, header, rows)
        below += notes
    for note in dict.fromkeys(below):
        print(note)


def _file(found: Comparison, shown: Shown, out: Path) -> dict[Path, str | bytes]:
    return {out: _content(found, shown, out.suffix.lower())}


def _content(found: Comparison, shown: Shown, ending: str) -> str | bytes:
    metrics, units, minus, _ = shown
    if ending == ".csv":
        return found.csv(None, units, minus)
    if ending == ".md":
        return "\n".join(found.markdown(metric, units, minus) for metric in shown.in_tables)
    if ending == ".json":
        return files.json_text(found.as_dict(units, minus))
    from traffic_gym.plots.canvas import picture_bytes
    from traffic_gym.plots.metric_curves import comparison_figure

    return picture_bytes(comparison_figure(found, metrics, units, minus), ending)
