"""The times and numbers in a table's wanted columns. Drives and pairs are both read so."""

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
from traffic_gym.storage.drives.cells import Clock, is_value, number_in, plain_numbers
from traffic_gym.storage.drives.headers import FRAMES, TIME, TIME_UNITS, Quantity, Stated
from traffic_gym.storage.drives.table import Column, Table, Wanted, find_table, listed

_A_TIME = (
    "time, or not one like those above it. Write numbers, or h:mm:ss with or without a date. Two "
    "parts could be hours or minutes, so they need a fraction, as in 01:30.0"
)
_SPREADSHEET_ERROR = re.compile(r"#[^\s\d]\S*[!?]|#N/?[ABDV]|###+", re.IGNORECASE)


class Timing(NamedTuple):
    """Which rows to read, and how they are timed. Errors put `prefix` before these names."""

    time: Column | None = None
    rate: float | None = None
    select: Mapping[Column, Any] | None = None
    prefix: str = ""
    names: Quantity = TIME  # The time's usual ones.
    group: Wanted | None = None  # A column of ids that tells several recordings apart.


class Values(NamedTuple):
    """One column. A missing value is NaN."""

    name: str
    numbers: Array
    stated: Stated | None


class Samples(NamedTuple):
    lines: Array
    times: Array  # In seconds.
    columns: list[Values | None]  # Of each that was wanted.
    doubts: list[str]  # To be warned of.
    groups: dict[str, list[int]]  # The rows of each recording, by its column and id, or else by "".


def read_samples(data: bytes | Table, wanted: Sequence[Wanted], timing: Timing) -> Samples:
    """The selected rows that have a time. The first of `wanted` is a speed or a position."""
    check_timing(timing)
    rate, prefix, select = timing.rate, timing.prefix, timing.select or {}
    advice = f" If it has none, give {prefix}rate, its samples per second."
    time = Wanted("time", timing.names, timing.time, f"{prefix}time", not rate, advice)
    keys = [Wanted("id", None, column, f"{prefix}select") for column in select]
    table = find_table(data, [*wanted, time, *keys, *filter(None, [timing.group])])
    read = [*wanted, time]
    table, stated = _with_units(table, read)
    reader = _RowReader(table, len(wanted), list(select.values()))
    lines, times, *numbers = reader.read(table.columns[-1] if timing.group else None)
    doubts, groups = reader.doubts(), reader.groups
    if (at := table.columns[len(wanted)]) is None:
        for rows in groups.values():
            times[rows] = np.arange(len(rows)) / (rate or 1)
    elif len(lines):
        name, unit = table.header[at], Stated("s") if reader.clock.is_stamped else stated[-1]
        times = _in_seconds(times, unit, table.name_of(at), timing)
        if not (rate or unit or TIME.fits(name) or (times % 1).any()):
            doubts.append(
                f"{table.name_of(at)} is read as seconds, but may count frames. Give {prefix}rate: "
                "the frames per second, or 1 if they are seconds."
            )
    columns = [
        None if at is None else Values(table.name_of(at), own, unit)
        for at, own, unit in zip(table.columns, numbers, stated, strict=False)
    ]
    return Samples(lines.astype(int), times, columns, doubts, groups)


def check_timing(timing: Timing) -> None:
    rate, select, prefix = timing.rate, timing.select, timing.prefix
    is_number = isinstance(rate, Real) and not isinstance(rate, bool)
    if rate is not None and not (is_number and 0 < rate <= 1e6):
        raise InputError(f"{prefix}rate: {rate!r} is not allowed. Use samples per second, above 0.")
    ids = select.values() if isinstance(select, Mapping) else [] if select is None else [None]
    if not all(isinstance(one, str | Real) for one in ids):
        raise InputError(
            f"{prefix}select: {select!r} is not allowed. Use a table with one value for each "
            'column, such as {"id": 468}.'
        )


def _in_seconds(times: Array, stated: Stated | None, name: str, timing: Timing) -> Array:
    """With a rate, whole numbers without a unit count frames. Any other times must agree."""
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


def _with_units(table: Table, wanted: Sequence[Wanted]) -> tuple[Table, list[Stated | None]]:
    """Each column's, from its name or from a row of units below that."""

    def stated_in(row: list[str]) -> list[Stated | None]:
        return [
            one.quantity.stated_in(row[at]) if one.quantity and at is not None else None
            for one, at in zip(wanted, table.columns, strict=False)
        ]

    units = stated_in(table.header)
    if not (first := next(table.rows, None)):
        return table, units
    line, row = first[0], first[1] + [""] * len(table.header)
    cell, quantity = row[table.columns[0] or 0], wanted[0].quantity
    if is_value(cell) or not (quantity and quantity.stated_in(cell)) or row[0].startswith("# "):
        return table._replace(rows=chain([first], table.rows)), units
    below = stated_in(row)
    if any(one and other and one != other for one, other in zip(units, below, strict=True)):
        raise InputError(f"line {line}: these units differ from those in the header.")
    if (at := table.columns[len(wanted) - 1]) is not None and not below[-1]:
        # What it says of the time is unknown, so the column no longer passes for seconds.
        header = [*table.header]
        header[at] += f" ({row[at]})" * any(map(str.isalpha, row[at]))
        table = table._replace(header=header)
    return table, [one or other for one, other in zip(units, below, strict=True)]


class _RowReader:
    """The table's columns are `count` of numbers, then the time, then those that hold `ids`."""

    def __init__(self, table: Table, count: int, ids: list[Any]) -> None:
        self._table, self._numbers, self._time = table, table.columns[:count], table.columns[count]
        self._ids = list(zip(table.columns[count + 1 :], ids, strict=False))
        self._others: dict[str, None] = {}  # The ids that were not selected.
        self.clock = Clock()
        self.groups: dict[str, list[int]] = {}
        above = [line for line, row in table.above if self._is_a_sample(row)]
        self._left_out = {"stand above the header": above, "start with #": [], "have no time": []}

    def read(self, group: int | None) -> Array:
        """(column, row): the line, the time, and the numbers. `group` is a column of ids."""
        lines, (stamps, ids, *cells) = self._cells([self._time, group, *self._numbers])
        times = self._parsed(self.clock.time_in, lines, stamps, self._time, _A_TIME)
        numbers = [
            self._parsed(number_in, lines, own, at, "number")
            for own, at in zip(cells, self._numbers, strict=True)
        ]
        samples = np.array([lines, times, *numbers], float)
        is_timed = ~np.isnan(samples[1]) | (self._time is None)
        untimed = np.flatnonzero(~is_timed & ~np.isnan(samples[2]))
        self._left_out["have no time"] = [lines[row] for row in untimed]
        if self._others and not is_timed.any():
            asked = ", ".join(f"{self._table.name_of(at or 0)} {one!r}" for at, one in self._ids)
            raise InputError(f"no row has {asked}. Rows have {listed(list(self._others))}.")
        for sample, row in enumerate(np.flatnonzero(is_timed).tolist()):
            self.groups.setdefault(self._group_of(lines[row], ids[row], group), []).append(sample)
        return samples[:, is_timed]

    def _cells(self, columns: list[int | None]) -> tuple[list[int], list[Sequence[str]]]:
        """The selected rows' lines, and their cells in each of these columns."""
        lines, rows, width = [], [], len(self._table.header)
        pick = itemgetter(*(width if at is None else at for at in columns))
        padding = [""] * (width + 1)
        for line, row in self._table.rows:
            if "\n" in "".join(row):
                self._check_quotes(line, row)
            if row[0].startswith("#") and not self._is_an_error(row[0]):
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

    def doubts(self) -> list[str]:
        name = self._table.name_of(self._numbers[0] or 0)
        return [
            f"{len(lines):,} rows with a value in {name} are left out, as they {why}. The first is "
            f"line {lines[0]}."
            for why, lines in self._left_out.items()
            if lines
        ]

    def _group_of(self, line: int, own: str, at: int | None) -> str:
        if at is None:
            return ""
        if not own:
            raise InputError(f"line {line}: it has no id under {self._table.name_of(at)}.")
        return f"{self._table.header[at] or 'id'} {own}"

    def _is_an_error(self, first_cell: str) -> bool:
        """A spreadsheet's, which starts as a comment does."""
        is_read = 0 in (self._time, *self._numbers) and first_cell.lower() != "#n/a"
        return bool(_SPREADSHEET_ERROR.fullmatch(first_cell)) and not is_read

    def _is_a_sample(self, row: list[str]) -> bool:
        columns = (at for at in (self._time, self._numbers[0]) if at is not None)
        fits = self._time is not None or len(row) == len(self._table.header)
        return fits and all(is_value(_cell(row, at).strip()) for at in columns)

    def _check_quotes(self, line: int, row: list[str]) -> None:
        for later in (text for cell in row if "\n" in cell for text in cell.split("\n")[1:]):
            if self._is_a_sample(later.split(self._table.separator)):
                raise InputError(f'line {line}: a " is left open, and takes in the rows below it.')

    def _is_selected(self, row: list[str]) -> bool:
        cells = [_cell(row, at) for at, _ in self._ids]
        if all(_is_same(cell, one) for cell, (_, one) in zip(cells, self._ids, strict=True)):
            return True
        self._others[" ".join(cells)] = None
        return False

    def _parsed(
        self,
        parse: Callable[[str], float],
        lines: list[int],
        cells: Sequence[str],
        at: int | None,
        what: str,
    ) -> list[float]:
        def value_in(line: int, cell: str) -> float:
            with suppress(ValueError):
                if not math.isinf(value := parse(cell)):
                    return value
            name = self._table.name_of(at or 0)
            raise InputError(f"line {line}: {cell[:40]!r}, under {name}, is no {what}.")

        return plain_numbers(cells) or list(map(value_in, lines, cells))


def _cell(row: list[str], at: int | None) -> str:
    return row[at] if at is not None and at < len(row) else ""


def _is_same(cell: str, value: str | float) -> bool:
    """Text must be the same text. A number is also 468.0, and is exact however long it is."""
    try:
        return cell == str(value) or (
            not isinstance(value, str) and Decimal(cell.replace(",", ".")) == Decimal(str(value))
        )
    except InvalidOperation:
        return False
