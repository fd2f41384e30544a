"""Printing tables of results. Names are shown as they are, never read as Rich markup."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from traffic_gym.engine.task.cars import Scenery
    from traffic_gym.engine.task.task import Task
    from traffic_gym.evaluation.results import Evaluation


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    columns = (Column(Text(name), overflow="fold") for name in header)
    table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for row in rows:
        table.add_row(*map(Text, row))
    console = Console()
    if not console.is_terminal:  # A file or a pipe has no edge to wrap at.
        console = Console(width=200)
    console.print(Text(title, "bold"), table, "", sep="\n")


def print_comparison(
    results: Mapping[str, "Evaluation"], task: "Task[Any]", units: str = "cells"
) -> None:
    """Print each policy's metrics, and its paired differences from the reference policy."""
    from traffic_gym.engine.task.units import LESS_IS_BETTER, is_fuel, metric_label, unit_of
    from traffic_gym.evaluation.metrics.safety import SAFETY_METRICS
    from traffic_gym.evaluation.results import footnotes, safety_footnotes
    from traffic_gym.evaluation.scores import UNDISTURBED

    road, saves_fuel = task.scenery, is_fuel(task.headline, task.scenery)
    no_control = [name for name, result in results.items() if result.is_no_control]
    reference = next(n for n in (*no_control, UNDISTURBED, "published", *results) if n in results)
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
