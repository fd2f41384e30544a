"""Locating a table's header and requested columns."""

from collections.abc import Sequence
from itertools import chain, islice
from numbers import Integral
from statistics import mode
from typing import NamedTuple

from traffic_gym.core.errors import InputError
from traffic_gym.storage.drives.cells import Rows, decode_table, is_value, split_rows
from traffic_gym.storage.drives.headers import LENGTH, SPEED, Quantity

Column = str | int  # A name, or a number from 0.
_SEPARATORS = ",;\t| "
_MAX_HEADER_ROW = 500


class ColumnSpec(NamedTuple):
    """A column to find: the one that the user has `given`, or else one with a usual name."""

    what: str  # Its meaning, for messages.
    quantity: Quantity | None
    given: Column | None
    option: str  # The argument through which the user gives it.
    needed: bool = True
    advice: str = ""  # Added to the error if the file has no such column.

    def matches(self, header: list[str]) -> list[int]:
        if self.given is None:
            quantity = self.quantity
            return [col for col, n in enumerate(header) if quantity and quantity.is_usual_name(n)]
        name = self.given.strip() if isinstance(self.given, str) else None
        exact = [col for col, cell in enumerate(header) if cell == name]
        return exact or [
            col for col, cell in enumerate(header) if name and cell.lower() == name.lower()
        ]

    def index_in(self, header: list[str], width: int) -> int | None:
        found = self.matches(header)
        if len(found) > 1:
            names = quoted([header[col] for col in found])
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
            raise InputError(f"it has no column {self.given!r}. Its columns are {quoted(header)}.")
        usable = [n for n in header if not (self.quantity and self.quantity.foreign_unit(n))]
        raise InputError(
            f"no column has a usual name for the {self.what}. Give one of "
            f"{quoted(usable or header)} as {self.option}.{self.advice}"
        )

    @property
    def number(self) -> int | None:
        """The column number given, or None. A string of digits counts, as TOML keys are text."""
        return int(self.given or 0) if str(self.given).isdecimal() else None


class Table(NamedTuple):
    header: list[str]  # Empty names if the table has no header.
    columns: list[int | None]  # The index of each requested column.
    rows: Rows
    above: list[tuple[int, list[str]]]  # The rows above the header.
    separator: str
    index_width: int = 0  # How many of the last columns come from a data frame's index.
    row_word: str = "line"  # What messages call a row.

    @property
    def own_header(self) -> list[str]:
        """The header without the names from a data frame's index."""
        return self.header[: len(self.header) - self.index_width]

    def place(self, line: int) -> str:
        return f"{self.row_word} {line}"

    def name_of(self, column: int) -> str:
        return repr(self.header[column]) if self.header[column] else f"column {column}"


def find_table(data: bytes | Table, wanted: Sequence[ColumnSpec]) -> Table:
    """Locate the header and `wanted` columns, by their names or else by the layout of the text."""
    for column in wanted:
        given = column.given
        is_number = isinstance(given, Integral) and column.number is not None
        if not (given is None or isinstance(given, str) or is_number):
            raise InputError(
                f"{column.option}: {given!r} is not allowed. Use a name, or a number from 0."
            )
    table = data
    if not isinstance(table, Table):
        table = _find_by_names(text := decode_table(table), wanted) or _find_by_layout(text)
    # A data frame's index is searched only for what its columns lack.
    own = table.own_header
    headers = [own if c.matches(own) or c.number is not None else table.header for c in wanted]
    columns = [c.index_in(header, len(header)) for c, header in zip(wanted, headers, strict=True)]
    for later, col in enumerate(columns):
        if col is not None and (first := columns.index(col)) < later and wanted[later].quantity:
            both = f"the {wanted[first].what} and the {wanted[later].what}"
            raise InputError(f"{table.name_of(col)} cannot hold both {both}.")
    return table._replace(columns=columns)


def _find_by_names(text: str, wanted: Sequence[ColumnSpec]) -> Table | None:
    named = [c for c in wanted if c.number is None and (c.needed or c.given is not None)]
    other_separator_fits = False
    for separator in _SEPARATORS if len(named) > 1 else ():
        rows = split_rows(text, separator)
        above: list[tuple[int, list[str]]] = []
        for line, row in islice(rows, _MAX_HEADER_ROW):
            found = sum(bool(column.matches(row)) for column in named) * (len(row) > 1)
            if found == len(named) and not (separator == " " and other_separator_fits):
                return Table(row, [], rows, above, separator)
            other_separator_fits |= found > 0 and separator != " "
            above.append((line, row))
    return None


def _find_by_layout(text: str) -> Table:
    """Choose the separator that yields the most values. The text above them is the header."""
    # The comma comes late and loses ties, because it may be a decimal mark.
    starts = {sep: list(islice(split_rows(text, sep), _MAX_HEADER_ROW)) for sep in ";\t|, "}
    if not starts[","]:
        raise InputError("it is empty.")
    separator = max(starts, key=lambda sep: _separator_score([row for _, row in starts[sep]]))
    start = starts[separator]
    width = mode(_width(row) for _, row in reversed(start))
    has_values = [any(map(is_value, row)) and not row[0].startswith("#") for _, row in start]
    full = (i for i, (_, row) in enumerate(start) if has_values[i] and _width(row) >= width)
    texts = [i for i in range(next(full, len(start))) if not has_values[i]]
    # The header is the text row whose width is nearest to the table's. A row of units may follow.
    widths = {i: _width(start[i][1]) for i in texts}
    misfit = {i: abs(widths[i] - width) for i in texts if widths[i] > 1 or width == 1}
    names = [i for i in misfit if misfit[i] == min(misfit.values())]
    if has_header := bool(names):
        row = start[names[-1]][1]
        has_units = any(SPEED.parse_unit(cell) or LENGTH.parse_unit(cell) for cell in row)
        is_units = names[-2:-1] == [names[-1] - 1] and has_units
        texts = names[:-1] if is_units else names
    first = texts[-1] + 1 if texts else 0
    header = start[first - 1][1] if has_header else [""] * width
    rows = chain(start[first:], islice(split_rows(text, separator), len(start), None))
    return Table(header, [], rows, start[: first - has_header], separator)


def _width(row: list[str]) -> int:
    return max(col for col, cell in enumerate(row, 1) if cell)


def _separator_score(rows: list[list[str]]) -> tuple[bool, float]:
    """Return whether the last rows have several cells, and the share that are numbers or times."""
    cells = [cell for row in rows[-20:] for cell in row if cell]
    return len(cells) > 1.5 * len(rows[-20:]), round(sum(map(is_value, cells)) / len(cells), 1)


def quoted(names: Sequence[str]) -> str:
    shown = [repr(name[:40]) for name in names if name]
    return ", ".join(shown[:30]) + f" and {len(shown) - 30} more" * (len(shown) > 30)
