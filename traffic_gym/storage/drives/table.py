"""Finding a table, its header if it has one, and the wanted columns in a file's text."""

from collections.abc import Sequence
from itertools import chain, islice
from numbers import Integral
from statistics import mode
from typing import Any, NamedTuple

import numpy as np

from traffic_gym.core.errors import InputError
from traffic_gym.storage.drives.cells import Rows, decoded, is_value, rows_of
from traffic_gym.storage.drives.headers import LENGTH, SPEED, Quantity

Column = str | int  # A name, or a number from 0.
_SEPARATORS = ",;\t| "
_MOST_ROWS_ABOVE = 500


class Wanted(NamedTuple):
    """A column to find: as `given` with the `option`, or else by its usual names."""

    what: str
    quantity: Quantity | None
    given: Column | None
    option: str
    needed: bool = True
    advice: str = ""  # For a file that has no such column.

    def among(self, header: list[str]) -> list[int]:
        if self.given is None:
            return [at for at, n in enumerate(header) if self.quantity and self.quantity.fits(n)]
        name = self.given.strip() if isinstance(self.given, str) else None
        exact = [at for at, own in enumerate(header) if own == name]
        return exact or [
            at for at, own in enumerate(header) if name and own.lower() == name.lower()
        ]

    def index_in(self, header: list[str], width: int) -> int | None:
        found = self.among(header)
        if len(found) > 1:
            names = listed([header[at] for at in found])
            raise InputError(
                f"several columns may hold the {self.what}: {names}. Give {self.option}."
            )
        if found or (self.given is None and not self.needed):
            return found[0] if found else None
        if (number := self.number) is not None:
            if number < width:
                return number
            raise InputError(f"{self.option}: there is no column {number}. Use 0 to {width - 1}.")
        if not any(header):
            raise InputError(
                f"it has no header, and {width} columns. Give {self.option} as a number from 0, "
                f"for the {self.what}.{self.advice}"
            )
        if self.given is not None:
            raise InputError(f"it has no column {self.given!r}. Its columns are {listed(header)}.")
        raise InputError(
            f"no column has a usual name for the {self.what}. Give one of {listed(header)} as "
            f"{self.option}.{self.advice}"
        )

    @property
    def number(self) -> int | None:
        """Digits count too, as a TOML table's keys are text."""
        return int(self.given or 0) if str(self.given).isdecimal() else None


class Table(NamedTuple):
    header: list[str]  # Without one, an empty name for each column.
    columns: list[int | None]  # Of each that was wanted.
    rows: Rows
    above: list[tuple[int, list[str]]]
    separator: str

    def name_of(self, column: int) -> str:
        return repr(self.header[column]) if self.header[column] else f"column {column}"


def find_table(data: bytes | Table, wanted: Sequence[Wanted]) -> Table:
    """The header is the first row that names the columns, or else the text above the numbers."""
    for column in wanted:
        given = column.given
        is_number = isinstance(given, Integral) and column.number is not None
        if not (given is None or isinstance(given, str) or is_number):
            raise InputError(
                f"{column.option}: {given!r} is not allowed. Use a name, or a number from 0."
            )
    table = data if isinstance(data, Table) else _in_text(decoded(data), wanted)
    columns = [column.index_in(table.header, len(table.header)) for column in wanted]
    for later, at in enumerate(columns):
        if at is not None and (first := columns.index(at)) < later and wanted[later].quantity:
            both = f"the {wanted[first].what} and the {wanted[later].what}"
            raise InputError(f"{table.name_of(at)} cannot hold both {both}.")
    return table._replace(columns=columns)


def _in_text(text: str, wanted: Sequence[Wanted]) -> Table:
    return _by_names(text, wanted) or _by_layout(text)


def _by_names(text: str, wanted: Sequence[Wanted]) -> Table | None:
    named = [one for one in wanted if one.number is None and (one.needed or one.given is not None)]
    others_fit = False
    for separator in _SEPARATORS if len(named) > 1 else ():
        rows = rows_of(text, separator)
        above: list[tuple[int, list[str]]] = []
        for line, row in islice(rows, _MOST_ROWS_ABOVE):
            found = sum(bool(column.among(row)) for column in named) * (len(row) > 1)
            if found == len(named) and not (separator == " " and others_fit):
                return Table(row, [], rows, above, separator)
            others_fit |= found > 0 and separator != " "
            above.append((line, row))
    return None


def _by_layout(text: str) -> Table:
    """The separator is the one that makes the most cells values. A comma may be a decimal one."""
    starts = {one: list(islice(rows_of(text, one), _MOST_ROWS_ABOVE)) for one in ";\t|, "}
    if not starts[","]:
        raise InputError("it is empty.")
    separator = max(starts, key=lambda one: _tidiness([row for _, row in starts[one]]))
    start = starts[separator]
    width = mode(_width(row) for _, row in reversed(start))
    has_values = [any(map(is_value, row)) and not row[0].startswith("#") for _, row in start]
    full = (at for at, (_, row) in enumerate(start) if has_values[at] and _width(row) >= width)
    texts = [at for at in range(next(full, len(start))) if not has_values[at]]
    # The names are about as many as the columns. A row of units may follow them.
    off = {
        at: abs(_width(start[at][1]) - width)
        for at in texts
        if _width(start[at][1]) > 1 or width == 1
    }
    names = [at for at in off if off[at] == min(off.values())]
    if has_header := bool(names):
        row = start[names[-1]][1]
        is_units = names[-2:-1] == [names[-1] - 1] and any(map(_is_a_unit, row))
        texts = names[:-1] if is_units else names
    first = texts[-1] + 1 if texts else 0
    header = start[first - 1][1] if has_header else [""] * width
    rows = chain(start[first:], islice(rows_of(text, separator), len(start), None))
    return Table(header, [], rows, start[: first - has_header], separator)


def _is_a_unit(cell: str) -> bool:
    return bool(SPEED.unit_named(cell) or LENGTH.unit_named(cell))


def _width(row: list[str]) -> int:
    return max(at for at, cell in enumerate(row, 1) if cell)


def _tidiness(rows: list[list[str]]) -> tuple[bool, float]:
    """Whether the last rows have several columns, and the share of their cells that are values."""
    cells = [cell for row in rows[-20:] for cell in row if cell]
    return len(cells) > 1.5 * len(rows[-20:]), round(sum(map(is_value, cells)) / len(cells), 1)


def listed(names: Sequence[str]) -> str:
    shown = [repr(name[:40]) for name in names if name]
    return ", ".join(shown[:30]) + f" and {len(shown) - 30} more" * (len(shown) > 30)


_USE = "Use a file, a folder, a data frame, a dict of columns, a 2-D array, or a list of those."


def table_of(data: Any) -> Table:
    """Its lines are the rows' positions, from 0."""
    if hasattr(data, "keys") or hasattr(data, "columns"):
        names = list(data.columns if hasattr(data, "columns") else data.keys())
    elif isinstance(data, np.ndarray) and (data.dtype.names or data.ndim == 2):
        names = list(data.dtype.names or ())
    else:
        raise InputError(f"{data!r:.60} is not allowed. {_USE}")
    columns = [np.asarray(data[name]) for name in names] or list(getattr(data, "T", ()))
    if len(shapes := {column.shape for column in columns}) != 1 or columns[0].ndim != 1:
        raise InputError(f"its columns must be of one length, but have the shapes {list(shapes)}.")
    header = [str(name).strip() for name in names] or [""] * len(columns)
    rows = enumerate(map(list, zip(*map(_cells, columns), strict=True)))
    return Table(header, [], rows, [], ",")


def _cells(column: Any) -> list[str]:
    if column.dtype.kind == "M":
        column = np.datetime_as_string(column, "us")
    elif column.dtype.kind == "m":
        column = column.astype("m8[us]")
    return ["" if text in ("NaT", "<NA>") else text for text in map(str, column.tolist())]
