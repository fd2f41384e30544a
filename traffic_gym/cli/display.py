"""Tables and progress bars. Names are shown as they are, never read as Rich markup."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Column, Table
from rich.text import Text

if TYPE_CHECKING:
    from traffic_gym.analysis.evaluation import Evaluation

_LOG_SECONDS = 10


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    columns = (Column(Text(name), overflow="fold") for name in header)
    table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for row in rows:
        table.add_row(*map(Text, row))
    console = Console()
    if not console.is_terminal:  # A file or a pipe has no edge to wrap at.
        console = Console(width=200)
    console.print(Text(title, "bold"), table, "", sep="\n")


def print_comparison(results: Mapping[str, "Evaluation"]) -> None:
    """Each metric of each policy, with its paired difference from `published`, or the first."""
    reference = "published" if "published" in results else next(iter(results))
    base = results[reference]
    rows = [
        [
            metric if index == 0 else "",
            name,
            str(result[metric]),
            "" if result is base else str((result - base)[metric]),
        ]
        for metric in base
        for index, (name, result) in enumerate(results.items())
    ]
    header = ["metric", "policy", "mean [95% interval]", f"minus {reference}, paired"]
    shown = 4 if len(results) > 1 else 3
    title = f"{base.env}, {len(base.seeds)} episodes from seed {base.seeds.start}"
    print_table(title, header[:shown], [row[:shown] for row in rows])


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[..., None]]:
    """Yields update(done, total, note). Without a terminal, it logs a line now and then."""
    console = Console(stderr=True)
    label = TextColumn("{task.description}", markup=False)
    parts = label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*parts, console=console, transient=True, disable=not console.is_terminal) as bar:
        task, logged = bar.add_task(title, total=None), time.monotonic()

        def update(done: int, total: int, note: str = "") -> None:
            nonlocal logged
            bar.update(task, completed=done, total=total, description=f"{title} {note}")
            if not console.is_terminal and time.monotonic() - logged > _LOG_SECONDS:
                logged = time.monotonic()
                with suppress(OSError):  # A closed pipe or a full log is no reason to stop.
                    print(f"{title} {min(done / total, 1):.0%} {note}", file=sys.stderr)

        yield update
