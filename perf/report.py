"""Printing measurements as Markdown, and storing them for the manual."""

import os
import platform
from collections.abc import Iterable, Sequence
from importlib import metadata
from typing import Literal

from checks.stored import Table, store
from traffic_gym.storage.tables import markdown_table

Verdict = bool | Literal["within noise"] | None  # Whether a target is met. None means no target.
Row = tuple[str, str, str, Verdict]  # What, measured, target, met.
STORE_HELP = "write the results into docs/results/, for make tables"
_WORDS: dict[Verdict, str] = {True: "yes", False: "NO", "within noise": "within noise", None: ""}
_DRIFT = 0.1  # Runs differ by this share, so a miss this small is within noise.


def at_least(what: str, found: float, target: float, shown: str = ".2f") -> Row:
    return what, f"{found:{shown}}", f"at least {target:g}", _verdict(target - found, target)


def at_most(what: str, found: float, target: float, shown: str = ".1f") -> Row:
    return what, f"{found:{shown}}", f"at most {target:g}", _verdict(found - target, target)


def _verdict(shortfall: float, target: float) -> Verdict:
    return "within noise" if 0 < shortfall <= _DRIFT * target else bool(shortfall <= 0)


class Report:
    """With the `command` that made them, the tables that have a name are also stored."""

    def __init__(self, command: str | None = None) -> None:
        self._command, self.missed = command, False
        packages = ("gymnasium", "numba", "numpy")
        versions = ", ".join(f"{name} {metadata.version(name)}" for name in packages)
        machine = f"{platform.machine()}, {os.cpu_count()} cores"
        print(f"{machine}, Python {platform.python_version()}, {versions}\n")

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        self._store(name, [header, *_printed(header, rows)])

    def targets(self, rows: Iterable[Row], name: str = "") -> None:
        """The manual gets the figures without their targets."""
        header = ("What", "Measured", "Target", "Met")
        cells = ((*row[:3], _WORDS[row[3]]) for row in rows)
        printed = _printed(header, cells)
        self.missed |= any(row[3] == _WORDS[False] for row in printed)
        self._store(name, [row[:2] for row in (header, *printed)])

    def _store(self, name: str, table: Table) -> None:
        if name and self._command:
            store(name, self._command, table)


def _printed(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    """Print each row as it is measured."""
    print(markdown_table(header, []), end="")
    table = []
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
        table.append(row)
    print()
    return table
