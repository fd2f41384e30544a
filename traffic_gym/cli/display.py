"""Printing tables of results. Names are shown as they are, never read as Rich markup."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rich.console import Console

    from traffic_gym.engine.task.cars import Scenery
    from traffic_gym.engine.task.task import Task
    from traffic_gym.evaluation.results import Evaluation

_TIGHT_GAP = 2  # With this gap between columns, the demo's summary fits a line of 80.


def print_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[str]], gap: int = 3
) -> None:
    from rich import box
    from rich.table import Column, Table
    from rich.text import Text

    columns = (Column(Text(name), overflow="fold") for name in header)
    padding = (0, 1, 0, gap - 2)  # The box puts one more space between columns.
    table = Table(*columns, box=box.SIMPLE_HEAD, padding=padding, pad_edge=False, show_edge=False)
    for row in rows:
        table.add_row(*map(Text, row))
    _console().print(*[Text(title, "bold")] * bool(title), table, "", sep="\n")


def print_split_table(
    title: str, groups: Sequence[Sequence[str]], rows: Sequence[Sequence[str]]
) -> None:
    """Print a table whose header has three groups: the rows' keys, main columns and others.

    If the terminal is too narrow, the others go into a second table, which repeats the keys.
    """
    keys, main, others = groups
    header, split = [*keys, *main, *others], len(keys) + len(main)
    lines = ("\n".join(column).splitlines() for column in zip(header, *rows, strict=True))
    width = sum(max(map(len, column)) + _TIGHT_GAP for column in lines) - _TIGHT_GAP
    if width <= _console().width or not others:
        print_table(title, header, rows, _TIGHT_GAP)
    else:
        print_table(title, header[:split], [row[:split] for row in rows], _TIGHT_GAP)
        rest = [[*row[: len(keys)], *row[split:]] for row in rows]
        print_table("", [*keys, *others], rest, _TIGHT_GAP)


def _console() -> "Console":
    from rich.console import Console

    console = Console()
    # A file or a pipe has no edge to wrap at.
    return console if console.is_terminal else Console(width=200)


def reference_among(results: Mapping[str, "Evaluation"]) -> str:
    """Return the policy that differences are taken from: no control, `published`, or the first."""
    from traffic_gym.evaluation.scores import UNDISTURBED

    no_control = [name for name, result in results.items() if result.is_no_control]
    return next(n for n in (*no_control, UNDISTURBED, "published", *results) if n in results)


def print_comparison(
    results: Mapping[str, "Evaluation"], task: "Task[Any]", units: str = "cells"
) -> None:
    """Print each policy's metrics, and its paired differences from the reference policy."""
    from traffic_gym.engine.task.units import LESS_IS_BETTER, is_fuel, metric_label, unit_of
    from traffic_gym.evaluation.metrics.safety import SAFETY_METRICS
    from traffic_gym.evaluation.results import footnotes, safety_footnotes

    road, saves_fuel = task.scenery, is_fuel(task.headline, task.scenery)
    reference = reference_among(results)
    base = results[reference]
    gains = {name: result - base for name, result in results.items()}
    main_metrics = [task.headline, "flow", *(name for name in SAFETY_METRICS if name in base)]
    rows = []
    for metric in dict.fromkeys([*["return", *main_metrics] * saves_fuel, *base]):
        unit = unit_of(metric, road, units)
        label = metric_label(metric, road, units, base.in_info)
        label += LESS_IS_BETTER * (saves_fuel and metric == task.headline)
        for name, result in results.items():
            gain = "" if result is base else gains[name].marked(metric, unit.factor)
            named = name + " *" * bool(result.notes)
            rows.append([label, named, result.marked(metric, unit.factor), gain])
            label = ""
    header = ["metric", "policy", "mean [95% interval]", f"minus {reference}, paired"]
    columns = 4 if len(results) > 1 else 3
    title = f"{base.env}, {base.episodes_text()} from seed {base.seeds.start}"
    print_table(title, header[:columns], [row[:columns] for row in rows])
    if base.drives is not None:
        others = {f"{n} minus {reference}": gain for n, gain in gains.items() if n != reference}
        _print_drives(others or results, main_metrics, road)
    for name, result in results.items():
        for note in result.notes:
            print(f"* {name} {note}.")
    cells = [cell for row in rows for cell in row[2:columns]]
    for note in safety_footnotes(results) + footnotes(cells, len(base.seeds)):
        print(note)


def _print_drives(results: Mapping[str, "Evaluation"], metrics: list[str], road: "Scenery") -> None:
    from traffic_gym.engine.task.units import metric_label

    header = ["drive", *(metric_label(metric, road) for metric in metrics)]
    for name, result in results.items():
        columns = [result.by_drive(metric) for metric in metrics]
        rows = [[drive, *(str(column[drive]) for column in columns)] for drive in columns[0]]
        rows.append(["over drives", *(str(result.over_drives(metric)) for metric in metrics)])
        print_table(f"{name}, by drive", header, rows)
    print("The first table holds for these drives alone. For others like them, read over drives.")
