"""A benchmark's results as a LaTeX table, with a row for each policy and a column for each case."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations, groupby
from statistics import median
from textwrap import wrap
from typing import NamedTuple

from traffic_gym.baselines.tuned_here import TUNED_HERE
from traffic_gym.benchmark.ceilings import gain_of
from traffic_gym.benchmark.differences import stored_difference
from traffic_gym.benchmark.lookups import (
    Data,
    entries_of,
    knows_the_future,
    notes_of,
    stored_learners_of,
)
from traffic_gym.benchmark.measures import headline_of, label_of, read_metric
from traffic_gym.benchmark.suite import MAIN, OWN
from traffic_gym.benchmark.tables import merged_rows
from traffic_gym.configs.records import of_kind
from traffic_gym.core.errors import unknown
from traffic_gym.evaluation.intervals import Interval
from traffic_gym.storage.latex_text import latex_text

# These limits keep a table within a page of LaTeX's `article`, which is narrower than most.
_COLUMNS, _LINES, _NAME_LETTERS, _HEADING_LETTERS = 4, 46, 22, 17
_MISSING = "--"


class _Column(NamedTuple):
    name: str  # The case's name, which is its task followed by its fields.
    case: Data
    metric: str
    is_ranked: bool  # Whether the best policies are set in bold.
    failed: list[str]  # The policies of which a run failed on the case.

    @property
    def heading(self) -> tuple[str, str]:
        return self.name.partition(" ")[0], label_of(self.case, self.metric)


def latex_table(data: Data, metric: str | None, group: str | None) -> str:
    """Return the table. If it is too long for a page, it goes on in further `table` floats."""
    cases = _chosen_cases(data, group)
    columns = list(_columns(data, cases, metric))
    if not columns:
        rows = (row for case in cases.values() for row in case["policies"].values())
        raise unknown("metric", metric, dict.fromkeys(m for row in rows for m in row["metrics"]))
    floats: list[list[str]] = [[]]
    for block in _blocks(columns):
        lines = _block_lines(data, block)
        if floats[-1] and len(floats[-1]) + len(lines) > _LINES:
            floats.append([])
        floats[-1] += [r"\midrule"] * bool(floats[-1]) + lines
    caption, width = _caption(data, columns), max(map(len, _blocks(columns)))
    parts = [r"% It needs \usepackage{booktabs}."]
    for index, lines in enumerate(floats):
        parts += [
            r"\begin{table}[tp]",
            r"\centering",
            rf"\caption{{{'The previous table, continued.' if index else caption}}}",
            r"\medskip\footnotesize\setlength{\tabcolsep}{4pt}",
            rf"\begin{{tabular}}{{@{{}}l{'c' * width}@{{}}}}",
            r"\toprule",
            *lines,
            r"\bottomrule",
            r"\end{tabular}",
            r"\end{table}",
        ]
    return "\n".join(parts) + "\n"


def _chosen_cases(data: Data, group: str | None) -> dict[str, Data]:
    """Return a group's cases, or by default the main ones, and of those the ones with entries."""
    cases = data["cases"]
    if group is not None and group not in (groups := [case["group"] for case in cases.values()]):
        raise unknown("group", group, dict.fromkeys(groups))
    wanted = (MAIN, OWN) if group is None else (group,)
    cases = {name: case for name, case in cases.items() if case["group"] in wanted} or cases
    failed = {failure["task"] for failure in data["failures"]}
    return {n: case for n, case in cases.items() if entries_of(case) or n in failed} or cases


def _columns(data: Data, cases: dict[str, Data], metric: str | None) -> Iterator[_Column]:
    for name, case in cases.items():
        failed = [failure["policy"] for failure in data["failures"] if failure["task"] == name]
        if metric is None:
            # Earlier releases did not compare all pairs, so their ties are unknown.
            pairs = combinations(case["policies"], 2)
            is_ranked = all(stored_difference(case, *pair) for pair in pairs)
            yield _Column(name, case, headline_of(case), is_ranked, failed)
        elif any(metric in row["metrics"] for row in case["policies"].values()):
            yield _Column(name, case, metric, False, failed)
        if metric is None and headline_of(case) == "fuel":  # Saving fuel costs flow, so show both.
            yield _Column(name, case, "flow", False, failed)


def _blocks(columns: list[_Column]) -> list[list[_Column]]:
    """Split the columns into blocks that fit a page's width. A task is split only if it must be."""
    blocks: list[list[_Column]] = [[]]
    for _, of_task in groupby(columns, lambda column: column.heading[0]):
        own = list(of_task)
        for part in (own[at : at + _COLUMNS] for at in range(0, len(own), _COLUMNS)):
            if len(blocks[-1]) + len(part) > _COLUMNS:
                blocks.append([])
            blocks[-1] += part
    return blocks


def _block_lines(data: Data, block: list[_Column]) -> list[str]:
    """Return a block's heading, baselines, entries, and the first entry's differences."""
    cases = [column.case for column in block]
    baselines = dict.fromkeys(name for case in cases for name in _baselines_of(case))
    listed = [name for column in block for name in (*entries_of(column.case), *column.failed)]
    entries = [name for name in dict.fromkeys(listed) if name not in baselines]
    styles = [(column, _decimals(column), _best(column)) for column in block]

    def result_row(policy: str) -> list[str]:
        cells = (
            # An entry's other runs alone would flatter it.
            "failed"
            if policy in column.failed
            else _number(_result(column, policy), decimals, policy in best)
            for column, decimals, best in styles
        )
        return [_policy_label(policy, cases), *cells]

    def difference_row(other: str) -> list[str]:
        label = _wrapped(f"{entries[0]} \N{MINUS SIGN} {other}", _NAME_LETTERS)
        cells = (_difference(column, entries[0], other, decimals) for column, decimals, _ in styles)
        return [_stacked(label, "l"), *cells]

    learners = dict.fromkeys(name for case in cases for name in stored_learners_of(case))
    rivals = [*entries[1:], *learners] if entries else []
    lines, differences = _heading_lines(block), map(difference_row, rivals)
    known = (row for row in differences if {*row[1:]} != {_MISSING})
    for part in (map(result_row, baselines), map(result_row, entries), known):
        lines += [r"\addlinespace", *rows] if (rows := [*map(_line, part)]) else []
    return lines


def _baselines_of(case: Data) -> list[str]:
    """Return a case's baselines, without `random` and without a second name for the same rule."""
    names = [name for name in case["policies"] if name not in (*entries_of(case), "random")]
    firsts = {label.partition(" = ")[0] for label in merged_rows(case)}
    # A learner that ends where a rule is must still be seen.
    kept = "constant", TUNED_HERE, *of_kind("reference", "weights"), *stored_learners_of(case)
    return [name for name in names if name in (*firsts, *kept)]


def _heading_lines(block: list[_Column]) -> list[str]:
    titles, rules, first = [], [], 2
    for (task, measure), same in groupby(block, lambda column: column.heading):
        count = len(list(same))
        text = _stacked([latex_text(task), *_wrapped(measure, _HEADING_LETTERS * count)], "c", "b")
        titles.append(rf"\multicolumn{{{count}}}{{c}}{{{text}}}")
        rules.append(rf"\cmidrule(lr){{{first}-{first + count - 1}}}")
        first += count
    fields = [_wrapped(column.name.partition(" ")[2], _HEADING_LETTERS) for column in block]
    below = [_line(["", *(_stacked(lines, "c") for lines in fields)])] * any(fields)
    return [_line(["", *titles]), " ".join(rules), *below]


def _line(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def _wrapped(text: str, letters: int) -> list[str]:
    return [latex_text(line) for line in wrap(text, letters)]


def _stacked(lines: list[str], across: str, anchor: str = "t") -> str:
    """Return a cell with several lines of text."""
    if len(lines) < 2:
        return "".join(lines)
    body = r" \\ ".join(lines)
    return rf"\begin{{tabular}}[{anchor}]{{@{{}}{across}@{{}}}}{body}\end{{tabular}}"


def _policy_label(policy: str, cases: list[Data]) -> str:
    own = [case for case in cases if policy in case["policies"]]
    counts = sorted({case["policies"][policy]["runs"] for case in own}) or [1]
    span = "\N{EN DASH}".join(map(str, dict.fromkeys([counts[0], counts[-1]])))
    text = policy + " *" * any(_notes(case, policy) for case in own)
    return _stacked(
        _wrapped(text + f" ({span}\N{NO-BREAK SPACE}runs)" * (counts[-1] > 1), _NAME_LETTERS), "l"
    )


def _notes(case: Data, policy: str) -> list[str]:
    return notes_of(case, policy) or ["knows the future"] * knows_the_future(case, policy)


def _result(column: _Column, policy: str) -> Interval | None:
    row = column.case["policies"].get(policy)
    return read_metric(column.case, row["metrics"], column.metric) if row else None


def _difference(column: _Column, first: str, second: str, decimals: int) -> str:
    case = column.case
    has_both = {first, second} <= {*case["policies"]} - {*column.failed}
    stored = has_both and stored_difference(case, first, second)
    if not (found := stored and read_metric(case, stored, column.metric)):
        return _MISSING
    # Pairing narrows an interval, which must not be rounded to nothing.
    return _number(found, min(max(_decimals_for([found]), decimals), decimals + 2), False, "+")


def _best(column: _Column) -> set[str]:
    """Return the policy with the highest return, and those that are not significantly below it."""
    case = column.case
    names = [
        n for n in case["policies"] if n not in column.failed and not knows_the_future(case, n)
    ]
    gains = {
        name: gain for name in names if not math.isnan(gain := gain_of(case["policies"][name]))
    }
    if not (column.is_ranked and gains):
        return set()
    top = max(gains, key=gains.__getitem__)
    leads = {name: stored_difference(case, top, name)["return"] for name in gains if name != top}
    return {top, *(name for name, lead in leads.items() if Interval.read(lead).low <= 0)}


def _decimals(column: _Column) -> int:
    """Return the decimals that show a column's usual margin, and three digits of its usual mean."""
    results = [one for name in column.case["policies"] if (one := _result(column, name))]
    sizes = [size for one in results if 1e-9 < (size := abs(one.mean)) < math.inf]
    return max(_decimals_for(results), math.ceil(2 - math.log10(median(sizes or [1]))))


def _decimals_for(intervals: list[Interval]) -> int:
    """Return the decimals that show the median margin of `intervals` to one or two digits."""
    margins = [m for one in intervals if 1e-9 < (m := one.high - one.mean) < math.inf]
    return max(math.ceil(-math.log10(median(margins) / 3)), 0) if margins else 0


def _number(interval: Interval | None, decimals: int, is_bold: bool, sign: str = "") -> str:
    if interval is None or math.isnan(interval.mean):
        return _MISSING
    if math.isinf(interval.mean):
        return rf"${'-' * (interval.mean < 0)}\infty$"
    mean = f"{interval.mean:{sign}z.{decimals}f}"
    text = rf"\mathbf{{{mean}}}" if is_bold else mean
    margins = interval.mean - interval.low, interval.high - interval.mean
    if all(map(math.isfinite, margins)):
        below, above = (f"{margin:z.{decimals}f}" for margin in margins)
        is_even = below == above or math.isclose(*margins, rel_tol=1e-6)
        text += rf"{{\scriptstyle\,\pm\,{above}}}" if is_even else f"_{{-{below}}}^{{+{above}}}"
    return f"${text}$"


def _caption(data: Data, columns: list[_Column]) -> str:
    cases = [column.case for column in columns]
    sentences = [
        f"Results on the suite {data['suite']}: means with 95% intervals, over {data['episodes']} "
        "episodes per case and over the training runs."
    ]
    if any(column.is_ranked for column in columns):
        sentences.append(
            "Bold marks the highest return, and those not significantly lower in a paired test."
        )
    if any(entries_of(c) and len([*entries_of(c), *stored_learners_of(c)]) > 1 for c in cases):
        sentences.append("Differences are paired by episode.")
    notes = (
        f"* {name} {note}."
        for case in cases
        for name in case["policies"]
        for note in _notes(case, name)
    )
    return latex_text(" ".join([*sentences, *dict.fromkeys(notes)]))
