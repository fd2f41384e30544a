"""The tables of a benchmark's results, with their cells formatted as text."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

from traffic_gym.baselines.privileged import NONE
from traffic_gym.baselines.tuned_here import TUNED_HERE
from traffic_gym.benchmark.ceilings import ceiling_of
from traffic_gym.benchmark.differences import stored_difference
from traffic_gym.benchmark.lookups import (
    Data,
    entries_of,
    knows_the_future,
    notes_of,
    other_groups,
    reference_of,
    scores_gain,
    stored_learners_of,
    tuned_rule_of,
)
from traffic_gym.benchmark.measures import case_units, headline_of, label_of, read_metric
from traffic_gym.benchmark.suite import MAIN, OWN
from traffic_gym.configs.records import of_kind
from traffic_gym.engine.task.units import Unit
from traffic_gym.evaluation.intervals import Interval
from traffic_gym.evaluation.metrics.safety import JERK, MIN_TTC
from traffic_gym.evaluation.scores import UNDISTURBED

_SAFETY_TITLES = {
    MIN_TTC: "The controlled cars' least time to collision, s: the mean over episodes",
    JERK: "The controlled cars' RMS jerk, m/s^3: the mean over episodes",
}


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


def all_tables(data: Data, detailed: bool) -> Iterator[Table]:
    for name, case in data["cases"].items():
        yield from _case_tables(data, name, case, detailed)
    # Suite v2's group "wide" has too many cases to list, except in the detailed tables.
    for group in ("transfer", "hard", *["wide"] * detailed):
        hidden = ("random", *["expert"] * (not scores_gain(data)))
        lines = [
            [name, _marked(who, [case]), score_text(data, row["score"])]
            for name, case in data["cases"].items()
            for who, row in case["policies"].items()
            if case["group"] == group and who not in (*hidden, case.get("reference", "published"))
        ]
        if lines:
            yield Table(f"{group.capitalize()} cases", ["case", "policy", "score"], lines)
    yield from (group_table(data, group) for group in other_groups(data))
    yield from ceiling_and_safety(data)
    yield from summaries(data)
    yield from _differences_table(data)
    yield from notes_table(data)
    for title, key in (("Left out", "left_out"), ("Failures", "failures")):
        if lines := [[f["policy"], f["run"], f["task"], f["error"]] for f in data.get(key, ())]:
            yield Table(title, ["policy", "run", "task", "error"], lines)


def _differences_table(data: Data) -> Iterator[Table]:
    """On the main cases, compare the first entry with the other learners and the tuned rule."""
    lines = []
    for name, case in data["cases"].items():
        entries, headline = entries_of(case), headline_of(case)
        if not entries or case["group"] not in (MAIN, OWN):
            continue
        for other in filter(None, [*entries[1:], *stored_learners_of(case), tuned_rule_of(case)]):
            stored = stored_difference(case, entries[0], other)
            if found := stored and read_metric(case, stored, headline):
                pair = f"{entries[0]} - {other}"
                lines.append([name, label_of(case, headline), pair, str(found)])
    if lines:
        yield Table("Paired differences", ["case", "measure", "policies", "difference"], lines)


def notes_table(data: Data) -> Iterator[Table]:
    noted: dict[tuple[str, str], list[str]] = {}
    for name, case in data["cases"].items():
        for who in case["policies"]:
            for note in notes_of(case, who):
                noted.setdefault((who, note), []).append(name)
    if lines := [[who, "; ".join(cases), note] for (who, note), cases in noted.items()]:
        yield Table("Rows marked *", ["policy", "task", "note"], lines)


def _marked(policy: str, cases: Iterable[Data]) -> str:
    """Return a policy's name, with a * if it has a note on any of `cases`."""
    noted = any(notes_of(case, policy) for case in cases if policy in case["policies"])
    return policy + " *" * noted


def _case_tables(data: Data, name: str, case: Data, detailed: bool) -> Iterator[Table]:
    rows, reference = merged_rows(case), case.get("reference", "published")
    rows = {
        who + " *" * ("notes" in row or knows_the_future(case, who)): row
        for who, row in rows.items()
    }
    if case["group"] in (MAIN, OWN):
        headline = headline_of(case)
        lines = [
            [
                who,
                str(row["runs"]),
                score_text(data, row["score"]),
                str(Interval.read(row["minus_published"]["return"])),
                str(read_metric(case, row["metrics"], headline) or ""),
            ]
            for who, row in rows.items()
        ]
        header = ["policy", "runs", "score", f"return - {reference}", label_of(case, headline)]
        yield Table(name, header, lines)
    units = case_units(case) if detailed else {}
    parts = {"metrics": "metrics", "minus_published": f"minus {reference}"}
    for part, words in parts.items() if detailed else ():
        metrics = list(case["policies"][reference][part])
        lines = [
            [who, *(str(Interval.read(r[part][m])) for m in metrics)] for who, r in rows.items()
        ]
        labels = [Unit(name=units.get(metric, "")).label(metric) for metric in metrics]
        yield Table(f"{name}: {words}", ["policy", *labels], lines)


def group_table(data: Data, group: str) -> Table:
    """Tabulate a group's scores, with a row for each case and a column for each policy."""
    cases = {name: case for name, case in data["cases"].items() if case["group"] == group}
    listed = {
        who for case in cases.values() for who in case["policies"] if who != case["reference"]
    }
    shown = dict.fromkeys([*_summarised_policies(data), *of_kind("by name")])
    names = [who for who in shown if who in listed]
    marked = [_marked(who, cases.values()) for who in names]
    lines = [
        [name, *(score_text(data, rows[who]["score"]) if who in rows else "" for who in names)]
        for name, rows in ((name, case["policies"]) for name, case in cases.items())
    ]
    measure = "gain over" if scores_gain(data) else "score against"
    return Table(f"{group.capitalize()}: {measure} {reference_of(data)}", ["case", *marked], lines)


def ceiling_and_safety(data: Data) -> Iterator[Table]:
    """If scores are against no control, tabulate shares of the best possible gain, and safety."""
    if reference_of(data) != NONE:
        return
    cases = data["cases"]
    listed = {who for case in cases.values() for who in case["policies"]}
    names = [who for who in _summarised_policies(data) if who in listed]

    def lines(shown: list[str], cell: Callable[[str, Data], str]) -> list[list[str]]:
        rows = {name: case["policies"] for name, case in cases.items()}
        return [
            [n, *(cell(n, own[w]) if w in own else "" for w in shown)] for n, own in rows.items()
        ]

    ceilings = {name: ceiling_of(case) for name, case in cases.items()}
    shares = lines(names, lambda case, row: ceilings[case].share_text(row))
    shares = [[*line, ceilings[line[0]].words] for line in shares]
    marked = [_marked(who, cases.values()) for who in names]
    header = ["case", *marked, "ceiling"]
    yield Table("Share of the way from no control to the ceiling", header, shares)
    for metric, title in _SAFETY_TITLES.items():
        means = lines([NONE, *names], partial(_mean_text, metric))
        if any(cell for line in means for cell in line[1:]):
            has_worst = any("(" in cell for line in means for cell in line[1:])
            yield Table(title + " (the worst episode)" * has_worst, ["case", NONE, *marked], means)


def _mean_text(metric: str, case: str, row: Data) -> str:
    if metric not in row["metrics"]:
        return ""
    mean, worst = Interval.read(row["metrics"][metric]).mean, row.get("worst", {}).get(metric)
    return f"{mean:#.3g}" + ("" if worst is None else f" ({worst:#.3g})")


def score_text(data: Data, stored: Data) -> str:
    interval = Interval.read(stored)
    if not scores_gain(data) or math.isnan(interval.mean):
        return str(interval)
    percent = Interval(*(round(100 * end, 5) for end in interval))  # Drop rounding noise.
    mean, low, high = (f"{end:+z.{percent.decimals(1)}f}" for end in percent)
    return f"{mean}% [{low}, {high}]"


def merged_rows(case: Data) -> dict[str, Any]:
    """Return a case's rows, with identical baselines merged as in `published = nasch`."""
    names: list[list[str]] = []
    rows, first_baseline = case["policies"], len(entries_of(case))
    for name in rows:
        merged = names[first_baseline:]
        identical = (same for same in merged if _outcome(rows[same[0]]) == _outcome(rows[name]))
        if twin := next(identical, None):
            twin.append(name)
        else:
            names.append([name])
    return {" = ".join(same): rows[same[0]] for same in names}


def _outcome(row: Data) -> Any:
    return row["metrics"]["return"], row["metrics"]["flow"]


def interquartile_means(data: Data) -> dict[str, dict[str, Any]]:
    """Return the IQM by group and policy. A policy that lacks cases is labelled `(3 of 5)`."""
    shown = {*_summarised_policies(data), "published", "random"}
    if not scores_gain(data):
        return {g: {n: m for n, m in rows.items() if n in shown} for g, rows in data["iqm"].items()}
    return {
        group: {
            name + f" ({s['cases']} of {s['of']})" * (s["cases"] < s["of"]): s["iqm"]
            for name, s in data["summary"][group].items()
            if name in shown
        }
        for group in data["iqm"]
    }


def summaries(data: Data) -> Iterator[Table]:
    if not scores_gain(data):
        groups = interquartile_means(data)
        names = dict.fromkeys(name for group in groups.values() for name in group)
        lines = [
            [n, *(str(Interval.read(g[n])) if n in g else "n/a" for g in groups.values())]
            for n in names
        ]
        yield Table("Interquartile mean of the scores", ["policy", *groups], lines)
        return
    shown = _summarised_policies(data)
    lines = [
        [
            group,
            who + " *" * any(knows_the_future(case, who) for case in data["cases"].values()),
            f"{s['cases']} of {s['of']}",
            score_text(data, s["iqm"]),
            score_text(data, s["worst"]),
            f"{round(s['harmed'], 1):g}",
        ]
        for group, rows in data["summary"].items()
        for who, s in rows.items()
        if who in shown and (who != "published" or not _scores_zero(data, group))
    ]
    header = ["group", "policy", "cases", "interquartile mean", "worst case", "cases harmed"]
    yield Table(f"Gain over {reference_of(data)}", header, lines)


def _scores_zero(data: Data, group: str) -> bool:
    """Whether `published` is the reference on all cases of a group."""
    cases = (case for case in data["cases"].values() if case["group"] == group)
    return all(case.get("reference", "published") == "published" for case in cases)


def _summarised_policies(data: Data) -> list[str]:
    """Return the user's policies and the baselines of all roads, except the one that scores 0."""
    cases = data["cases"].values()
    names = [name for case in cases for name in entries_of(case)]
    names += ["published"] * (reference_of(data) == UNDISTURBED)
    if any(tuned_rule_of(case) == TUNED_HERE for case in cases):
        names += ["published"] * (reference_of(data) == NONE) + ["constant", TUNED_HERE]
    names += [name for name in of_kind("reference", "weights") if name != "published"]
    names += [name for case in cases for name in stored_learners_of(case)]
    return list(dict.fromkeys(names))
