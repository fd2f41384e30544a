"""Printing measurements beside their targets, as Markdown."""

import os
import platform
from collections.abc import Iterable
from importlib import metadata

from traffic_gym.storage.tables import markdown_table

Row = tuple[str, str, str, bool | None]  # What, measured, target, met.
_VERDICTS = {True: "yes", False: "NO", None: ""}


def print_machine() -> None:
    versions = ", ".join(f"{n} {metadata.version(n)}" for n in ("gymnasium", "numba", "numpy"))
    machine = f"{platform.machine()}, {os.cpu_count()} cores"
    print(f"{machine}, Python {platform.python_version()}, {versions}\n")


def print_rows(rows: Iterable[Row]) -> int:
    """Print each row as it is measured. Returns 1 if a target is missed."""
    print(markdown_table(("What", "Measured", "Target", "Met"), []), end="")
    missed = False
    for *cells, met in rows:
        print(f"| {' | '.join(cells)} | {_VERDICTS[met]} |", flush=True)
        missed |= met is not None and not met
    print()
    return int(missed)
