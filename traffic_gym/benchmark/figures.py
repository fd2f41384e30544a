"""The figures of a benchmark's results, as the content of their files."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from traffic_gym.benchmark.lookups import (
    Data,
    entries_of,
    knows_the_future,
    other_groups,
    reference_of,
    scores_gain,
    tuned_rule_of,
)
from traffic_gym.benchmark.measures import read_metric
from traffic_gym.benchmark.suite import MAIN, OWN
from traffic_gym.benchmark.tables import interquartile_means, merged_rows
from traffic_gym.engine.task.registry import short_name
from traffic_gym.engine.task.units import Unit
from traffic_gym.engine.trace import headline_label
from traffic_gym.evaluation.intervals import Interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NAMES, ENDINGS = ("scores", "profiles", "curves"), (".png", ".pdf")


def figure_files(data: Data, names: tuple[str, ...] = NAMES) -> Iterator[tuple[str, bytes]]:
    """Yield the file name and content of each figure in `names` that these results have."""
    from traffic_gym.plots.canvas import picture_bytes

    makers = {"scores": _scores}
    makers |= {"profiles": _profiles} if scores_gain(data) else {}
    makers |= {"curves": _curves} if data.get("curves") else {}
    for name in (name for name in names if name in makers):
        figure = makers[name](data)
        for ending in ENDINGS:
            yield name + ending, picture_bytes(figure, ending)
            figure.set_layout_engine("none")  # Laying out takes most of the time, so do it once.


def _foreseeing(data: Data) -> set[str]:
    cases = data["cases"].values()
    return {name for case in cases for name in case["policies"] if knows_the_future(case, name)}


def _scores(data: Data) -> "Figure":
    from traffic_gym.plots.scores import score_figure

    scores = {
        name: {label: Interval.read(row["score"]) for label, row in merged_rows(case).items()}
        for name, case in data["cases"].items()
        if case["group"] in (MAIN, OWN)
    }
    for group, means in interquartile_means(data).items():
        scores[f"Interquartile mean, {group}"] = {w: Interval.read(m) for w, m in means.items()}
    return score_figure(scores, scores_gain(data), reference_of(data), _foreseeing(data))


def _profiles(data: Data) -> "Figure":
    """Draw performance profiles: a panel per group of cases, or per task in the group "wide".

    The groups "main", "own" and "transfer" are drawn only if there are no others.
    """
    from traffic_gym.plots.scores import profile_figure

    groups = ("wide", "hard", *other_groups(data))
    cases = [case for case in data["cases"].values() if case["group"] in groups]
    gains: dict[str, dict[str, list[Interval]]] = {}
    for case in cases or data["cases"].values():
        task = short_name(case["env"])
        panel = gains.setdefault(f"wide, {task}" if case["group"] == "wide" else case["group"], {})
        for policy, row in case["policies"].items():
            if policy not in (case.get("reference", "published"), "random"):
                panel.setdefault(policy, []).append(Interval.read(row["score"]))
    return profile_figure(gains, reference_of(data), _foreseeing(data))


def _curves(data: Data) -> "Figure":
    """Draw the learning curves. If the user's entries have any, draw only the panels with those."""
    from traffic_gym.plots.learning import Panel, RunCurve, learning_figure

    users = {name for case in data["cases"].values() for name in entries_of(case)}
    shown = [panel for panel in data["curves"] if users & {*panel["policies"]}] or data["curves"]
    panels = [
        Panel(
            panel["title"],
            Unit(name=panel["unit"]).label(headline_label(panel["metric"])),
            {name: [RunCurve(**run) for run in runs] for name, runs in panel["policies"].items()},
            _levels(data["cases"][panel["case"]], panel["metric"]) if panel["case"] else {},
        )
        for panel in shown
    ]
    return learning_figure(panels)


def _levels(case: Data, metric: str) -> dict[str, float]:
    """Return the results of the reference, `published` and the best rule, unless two are equal."""
    rows, names = (
        case["policies"],
        (case["reference"], "published", tuned_rule_of(case) or "expert"),
    )
    levels: dict[str, float] = {}
    for name in (name for name in names if name in rows and name not in entries_of(case)):
        level = read_metric(case, rows[name]["metrics"], metric)
        if level and level.mean not in levels.values():
            levels[name] = level.mean
    return levels
