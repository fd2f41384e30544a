"""Reading the times and numbers in a table's requested columns, for one car or for pairs."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from itertools import chain
from numbers import Real
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.storage.drives.cells import TimeParser, is_value, parse_number, parse_plain_column
from traffic_gym.storage.drives.headers import FRAMES, LENGTH, TIME, TIME_UNITS, Quantity, Unit
from traffic_gym.storage.drives.table import Column, ColumnSpec, Table, find_table, quoted

_Parse = Callable[[str], float]
_EXPECTED_TIME = (
    "time, or not one like those above it. Write numbers, or h:mm:ss with or without a date. Two "
    "parts could be hours or minutes, so they need a fraction, as in 01:30.0"
)
_SPREADSHEET_ERROR = re.compile(r"#[^\s\d]\S*[!?]|#N/?[ABDV]|###+", re.IGNORECASE)


class Timing(NamedTuple):
    """Which rows to read, and how they are timed. Errors put `prefix` before option names."""

    time: Column | None = None
    rate: float | None = None
    select: Mapping[Column, Any] | None = None
    prefix: str = ""
    names: Quantity = TIME  # The usual names of the time column.
    group: ColumnSpec | None = None  # A column of ids that tells several recordings apart.


class Series(NamedTuple):
    """One column's numbers, with NaN for a missing value, and the unit that its header states."""

    name: str
    numbers: Array
    stated: Unit | None


class Samples(NamedTuple):
    lines: Array  # The line number of each sample.
    times: Array  # In seconds.
    columns: list[Series | None]  # One for each requested column.
    caveats: list[str]  # Warnings for the caller to issue.
    groups: dict[str, list[int]]  # Each recording's rows, by a label like "pair 7" ("" if no ids).
    row_word: str  # What messages call a row.


def read_samples(data: bytes | Table, wanted: Sequence[ColumnSpec], timing: Timing) -> Samples:
    """Read the selected rows that have a time. `wanted[0]` must be a speed or a position."""
    check_timing(timing)
    rate, prefix, select = timing.rate, timing.prefix, timing.select or {}
    advice = f" If it has none, give {prefix}rate, its samples per second."
    time = ColumnSpec("time", timing.names, timing.time, f"{prefix}time", not rate, advice)
    keys = [ColumnSpec("id", None, column, f"{prefix}select") for column in select]
    table = find_table(data, [*wanted, time, *keys, *filter(None, [timing.group])])
    read = [*wanted, time]
    table, stated = _find_units(table, read)
    reader = _RowReader(table, len(wanted), list(select.values()))
    lines, times, *numbers = reader.read(table.columns[-1] if timing.group else None)
    caveats, groups = reader.caveats(), reader.groups
    counted = np.empty(len(times))
    for rows in groups.values():
        counted[rows] = np.arange(len(rows)) / (rate or 1)
    if (col := table.columns[len(wanted)]) is None:
        times = counted
    elif len(lines):
        name, label = table.header[col], table.name_of(col)
        unit = Unit("s") if reader.time_parser.is_stamped else stated[-1]
        is_optional = rate and timing.time is None and col >= len(table.own_header)
        if is_optional and not _agrees_with_rate(times, unit, timing, groups):
            times = counted
            caveats.append(
                f"the times in its index are not used, as they disagree with {prefix}rate."
            )
        else:
            times = _to_seconds(times, unit, label, timing)
        if not (rate or unit or TIME.is_usual_name(name) or (times % 1).any()):
            caveats.append(
                f"{label} is read as seconds, but may count frames. Give {prefix}rate: "
                "the frames per second, or 1 if they are seconds."
            )
    columns = [
        None if col is None else Series(table.name_of(col), values, unit)
        for col, values, unit in zip(table.columns, numbers, stated, strict=False)
    ]
    return Samples(lines.astype(int), times, columns, caveats, groups, table.row_word)


def check_timing(timing: Timing) -> None:
    rate, select, prefix = timing.rate, timing.select, timing.prefix
    is_number = isinstance(rate, Real) and not isinstance(rate, bool)
    if rate is not None and not (is_number and 0 < rate <= 1e6):
        raise InputError(f"{prefix}rate: {rate!r} is not allowed. Use samples per second, above 0.")
    ids = select.values() if isinstance(select, Mapping) else [] if select is None else [None]
    if not all(isinstance(value, str | Real) for value in ids):
        raise InputError(
            f"{prefix}select: {select!r} is not allowed. Use a table with one value for each "
            'column, such as {"id": 468}.'
        )


def _to_seconds(times: Array, stated: Unit | None, name: str, timing: Timing) -> Array:
    """Convert times to seconds. If a rate is given, integers without a unit count frames."""
    rate, option = timing.rate, f"{timing.prefix}rate"
    if stated and stated.unit == FRAMES and not rate:
        raise InputError(f"{name} counts frames. Give {option}, the frames per second.")
    if rate and (stated.unit == FRAMES if stated else not (times % 1).any()):
        return times * (stated.factor if stated else 1) / rate
    times = times * (stated.factor * TIME_UNITS[stated.unit] if stated else 1)
    steps = np.diff(times)[np.diff(times) > 0]
    if rate and len(steps) and abs(np.median(steps) * rate - 1) > 0.05:
        raise InputError(
            f"{name} has {1 / np.median(steps):.4g} samples per second, but {option} is {rate:g}. "
            f"Leave out {option}, which is for frames and for files without times."
        )
    return times


def _agrees_with_rate(
    times: Array, stated: Unit | None, timing: Timing, groups: dict[str, list[int]]
) -> bool:
    try:
        seconds = _to_seconds(times, stated, "", timing)
    except InputError:
        return False
    return all((np.diff(seconds[rows]) > 0).all() for rows in groups.values())


def _find_units(table: Table, wanted: Sequence[ColumnSpec]) -> tuple[Table, list[Unit | None]]:
    """Find each column's unit, in its name or in a row of units, which is then consumed."""

    def units_in(row: list[str], form: str = "{}") -> list[Unit | None]:
        units: list[Unit | None] = []
        for spec, col in zip(wanted, table.columns, strict=False):
            if col is None or not spec.quantity:
                units.append(None)
            elif foreign := spec.quantity.foreign_unit(form.format(row[col])):
                raise _wrong_unit_error(spec, table.name_of(col), foreign)
            else:
                units.append(spec.quantity.header_unit(row[col]))
        return units

    units = units_in(table.header)
    if not (first := next(table.rows, None)):
        return table, units
    line, row = first[0], first[1] + [""] * len(table.header)
    cell, quantity = row[table.columns[0] or 0], wanted[0].quantity
    if is_value(cell) or not (quantity and quantity.header_unit(cell)) or row[0].startswith("# "):
        return table._replace(rows=chain([first], table.rows)), units
    below = units_in(row, "({})")
    if any(a and b and a != b for a, b in zip(units, below, strict=True)):
        raise InputError(f"{table.place(line)}: these units differ from those in the header.")
    if (col := table.columns[len(wanted) - 1]) is not None and not below[-1]:
        # Add an unrecognised time unit to the name, so that the column does not pass for seconds.
        header = [*table.header]
        header[col] += f" ({row[col]})" * any(map(str.isalpha, row[col]))
        table = table._replace(header=header)
    return table, [a or b for a, b in zip(units, below, strict=True)]


def _wrong_unit_error(spec: ColumnSpec, name: str, unit: str) -> InputError:
    advice = f"Give another column as {spec.option}, or convert this one and rename it."
    if spec.quantity and spec.quantity.units is LENGTH.units:
        advice += " Lengths are in m or ft."
    if spec.option == "gap":
        advice += " A time gap times the follower's speed is a length."
    return InputError(f"{name} is in {unit}, so it cannot be read as the {spec.what}. {advice}")


class _RowReader:
    """Parses rows. `table.columns` holds `count` numeric columns, the time, then the id columns."""

    def __init__(self, table: Table, count: int, ids: list[Any]) -> None:
        self._table, self._numbers, self._time = table, table.columns[:count], table.columns[count]
        self._ids = list(zip(table.columns[count + 1 :], ids, strict=False))
        self._other_ids: dict[str, None] = {}  # The ids that were not selected.
        self.time_parser = TimeParser()
        self.groups: dict[str, list[int]] = {}
        above = [line for line, row in table.above if self._is_a_sample(row)]
        self._left_out = {"stand above the header": above, "start with #": [], "have no time": []}

    def read(self, group: int | None) -> Array:
        """Return the line numbers, times and values as (column, row). `group` is an id column."""
        lines, (stamps, ids, *cells) = self._cells([self._time, group, *self._numbers])
        times = self._parse(self.time_parser.parse, lines, stamps, self._time, _EXPECTED_TIME)
        numbers = [
            self._parse(parse_number, lines, column, col, "number")
            for column, col in zip(cells, self._numbers, strict=True)
        ]
        samples = np.array([lines, times, *numbers], float)
        is_timed = ~np.isnan(samples[1]) | (self._time is None)
        untimed = np.flatnonzero(~is_timed & ~np.isnan(samples[2]))
        self._left_out["have no time"] = [lines[row] for row in untimed]
        if self._other_ids and not is_timed.any():
            asked = ", ".join(f"{self._table.name_of(col or 0)} {id_!r}" for col, id_ in self._ids)
            raise InputError(f"no row has {asked}. Rows have {quoted(list(self._other_ids))}.")
        for sample, row in enumerate(np.flatnonzero(is_timed).tolist()):
            self.groups.setdefault(self._group_of(lines[row], ids[row], group), []).append(sample)
        return samples[:, is_timed]

    def _cells(self, columns: list[int | None]) -> tuple[list[int], list[Sequence[str]]]:
        """Return the selected rows' line numbers, and their cells in each of `columns`."""
        lines, rows, width = [], [], len(self._table.header)
        pick = itemgetter(*(width if col is None else col for col in columns))
        padding = [""] * (width + 1)
        for line, row in self._table.rows:
            if "\n" in "".join(row):
                self._check_quotes(line, row)
            if row[0].startswith("#") and not self._is_spreadsheet_error(row[0]):
                if is_value(_cell(row, self._numbers[0]).lstrip("# ")) and len(row) >= width:
                    self._left_out["start with #"].append(line)
                continue
            if any(row[width:]):
                raise InputError(
                    f"line {line}: it has {len(row)} cells, and the table {width}. Decimal commas "
                    "need quotes, or semicolons between the cells."
                )
            if not self._ids or self._is_selected(row):
                lines.append(line)
                rows.append(pick(row + padding))
        return lines, list(zip(*rows, strict=True)) or [()] * len(columns)

    def caveats(self) -> list[str]:
        name = self._table.name_of(self._numbers[0] or 0)
        return [
            f"{len(lines):,} rows with a value in {name} are left out, as they {why}. The first is "
            f"{self._table.place(lines[0])}."
            for why, lines in self._left_out.items()
            if lines
        ]

    def _group_of(self, line: int, group_id: str, col: int | None) -> str:
        if col is None:
            return ""
        if not group_id:
            place, name = self._table.place(line), self._table.name_of(col)
            raise InputError(f"{place}: it has no id under {name}.")
        return f"{self._table.header[col] or 'id'} {group_id}"

    def _is_spreadsheet_error(self, first_cell: str) -> bool:
        """Whether the first cell is an error such as #REF! in an unused column, not a comment."""
        is_read = 0 in (self._time, *self._numbers) and first_cell.lower() != "#n/a"
        return bool(_SPREADSHEET_ERROR.fullmatch(first_cell)) and not is_read

    def _is_a_sample(self, row: list[str]) -> bool:
        columns = (col for col in (self._time, self._numbers[0]) if col is not None)
        fits = self._time is not None or len(row) == len(self._table.header)
        return fits and all(is_value(_cell(row, col).strip()) for col in columns)

    def _check_quotes(self, line: int, row: list[str]) -> None:
        for later in (text for cell in row if "\n" in cell for text in cell.split("\n")[1:]):
            if self._is_a_sample(later.split(self._table.separator)):
                raise InputError(f'line {line}: a " is left open, and takes in the rows below it.')

    def _is_selected(self, row: list[str]) -> bool:
        cells = [_cell(row, col) for col, _ in self._ids]
        if all(_matches_id(cell, id_) for cell, (_, id_) in zip(cells, self._ids, strict=True)):
            return True
        self._other_ids[" ".join(cells)] = None
        return False

    def _parse(
        self, parse: _Parse, lines: list[int], cells: Sequence[str], col: int | None, what: str
    ) -> list[float]:
        def parse_cell(line: int, cell: str) -> float:
            with suppress(ValueError):
                if not math.isinf(value := parse(cell)):
                    return value
            place, name = self._table.place(line), self._table.name_of(col or 0)
            raise InputError(f"{place}: {cell[:40]!r}, under {name}, is no {what}.")

        return parse_plain_column(cells) or list(map(parse_cell, lines, cells))


def _cell(row: list[str], col: int | None) -> str:
    return row[col] if col is not None and col < len(row) else ""


def _matches_id(cell: str, value: str | float) -> bool:
    """Whether a cell holds an id. Text must match exactly; numbers compare as exact decimals."""
    try:
        return cell == str(value) or (
            not isinstance(value, str) and Decimal(cell.replace(",", ".")) == Decimal(str(value))
        )
    except InvalidOperation:
        return False
