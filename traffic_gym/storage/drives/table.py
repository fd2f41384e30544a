"""Finding the header and the two columns in a file's text."""

import csv
import io
import json
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from traffic_gym.core.errors import InputError
from traffic_gym.storage.drives.names import SPEED, TIME, Quantity

_SEPARATORS = ",;\t| "
_MOST_ROWS_ABOVE = 500
Rows = Iterator[tuple[int, list[str]]]  # Each with the number of its line.


class Wanted(NamedTuple):
    """A column to find: by its `name` if that is given, or else by its usual ones."""

    what: str
    quantity: Quantity
    name: str | None
    option: str

    def among(self, header: list[str]) -> list[int]:
        if self.name is None:
            return [at for at, name in enumerate(header) if self.quantity.fits(name)]
        exact = [at for at, name in enumerate(header) if name == self.name.strip()]
        return exact or [
            at for at, n in enumerate(header) if n.lower() == self.name.strip().lower()
        ]

    def index_in(self, header: list[str]) -> int:
        found = self.among(header)
        if len(found) == 1:
            return found[0]
        if found:
            names = _listed([header[at] for at in found])
            raise InputError(
                f"several columns may hold the {self.what}: {names}. Give {self.option}."
            )
        if self.name is not None:
            raise InputError(f"it has no column {self.name!r}. Its columns are {_listed(header)}.")
        raise InputError(
            f"no column has a usual name for the {self.what}. Give one of {_listed(header)} as "
            f"{self.option}. The file needs a row of names above its numbers."
        )


class Table(NamedTuple):
    header: list[str]
    time: int
    speed: int
    rows: Rows


def find_table(data: bytes, time: str | None, speed: str | None, options: tuple[str, str]) -> Table:
    """The header is the first row that names both columns. `options` are how to give them."""
    text = _decoded(data)
    wanted = Wanted("time", TIME, time, options[0]), Wanted("speed", SPEED, speed, options[1])
    nearest, nearness = [""], (-1, 0)
    for separator in _SEPARATORS:
        rows = _rows(text, separator)
        for _, row in islice(rows, _MOST_ROWS_ABOVE):
            found = sum(bool(column.among(row)) for column in wanted)
            if found == len(wanted) and len(row) > 1 and (separator != " " or nearness[0] < 1):
                return _table(row, wanted, rows)
            if separator != " " and (found * (len(row) > 1), len(row)) > nearness:
                nearest, nearness = row, (found * (len(row) > 1), len(row))
    if not any(nearest):
        raise InputError("it is empty.")
    return _table(nearest, wanted, iter(()))


def _table(header: list[str], wanted: tuple[Wanted, Wanted], rows: Rows) -> Table:
    time, speed = (column.index_in(header) for column in wanted)
    if time == speed:
        raise InputError(f"the column {header[time]!r} cannot hold both the time and the speed.")
    return Table(header, time, speed, rows)


def _decoded(data: bytes) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1")):
        raise InputError("it is a workbook or an archive. Save it as CSV.")
    try:
        return data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def _rows(text: str, separator: str) -> Rows:
    """Without empty rows. A `#` before the first cell is kept, as a header may have one."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            if any(cells := [cell.strip().strip("\ufeff\x1a") for cell in row]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: this is not CSV ({error}).") from None


def _listed(names: list[str]) -> str:
    shown = [repr(name[:40]) for name in names if name]
    return ", ".join(shown[:30]) + f" and {len(shown) - 30} more" * (len(shown) > 30)
