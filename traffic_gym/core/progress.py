"""Progress bars, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any

_LOG_SECONDS = 10
_DISPLAY: ContextVar[Any] = ContextVar("bars", default=None)  # Nested bars share a display.


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[..., None]]:
    """Yield `update(done, total, note)`. Without a terminal, log a line now and then instead."""
    with ExitStack() as stack:
        bars = _DISPLAY.get()
        if bars is None:
            bars = stack.enter_context(_display())
            stack.callback(_DISPLAY.reset, _DISPLAY.set(bars))
        bar, last_log = bars.add_task(title, total=None), time.monotonic()
        stack.callback(bars.remove_task, bar)

        def update(done: int, total: int, note: str = "") -> None:
            nonlocal last_log
            bars.update(bar, completed=done, total=total, description=f"{title} {note}")
            if bars.disable and time.monotonic() - last_log > _LOG_SECONDS:
                last_log = time.monotonic()
                with suppress(OSError):  # A closed pipe or a full log is no reason to stop.
                    print(f"{title} {min(done / total, 1):.0%} {note}", file=sys.stderr)

        yield update


@contextmanager
def _display() -> Iterator[Any]:
    from rich import progress
    from rich.console import Console

    console, label = Console(stderr=True), progress.TextColumn("{task.description}", markup=False)
    parts = label, progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn()
    bars = progress.Progress(
        *parts, console=console, transient=True, disable=not console.is_terminal
    )
    bars.start()
    try:
        yield bars
    finally:
        with suppress(OSError):  # A closed terminal must not discard the finished work.
            bars.stop()
