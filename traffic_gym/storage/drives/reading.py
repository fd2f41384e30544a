"""From a file to times and speeds."""

import math
from collections.abc import Callable
from itertools import chain
from pathlib import Path

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, blaming
from traffic_gym.core.limits import MAX_DRIVE_BYTES
from traffic_gym.storage.drives import checks
from traffic_gym.storage.drives.cells import Clock, number_in
from traffic_gym.storage.drives.names import SPEED, SPEED_UNITS, TIME, TIME_UNITS
from traffic_gym.storage.drives.table import Table, find_table
from traffic_gym.storage.files import PathLike, read_bytes

_A_TIME = (
    "time, or not one like those above it. Write numbers, or h:mm:ss with or without a date. Two "
    "parts could be hours or minutes, so they need a fraction, as in 01:30.0"
)


def read_drive(
    path: PathLike, column: str | None = None, units: str | None = None, time: str | None = None
) -> tuple[Array, Array]:
    """A recorded drive's times, in seconds from its start, and its speeds in m/s.

    Args:
        path: A CSV file, with a row of names above its numbers.
        column: The speed's column, if it has no usual name or several have one.
        units: "m/s", "km/h", "mph" or "ft/s", unless the header says them. They are never guessed.
        time: The time's column, likewise. It holds seconds or timestamps.

    Example:
        times, speeds = traffic_gym.read_drive("commute.csv", column="Speed2", units="m/s")
    """
    data = read_bytes(Path(path), MAX_DRIVE_BYTES)
    with blaming(path):
        return parse_drive(data, time, column, units)


def parse_drive(
    data: bytes, time: str | None, column: str | None, units: str | None, prefix: str = ""
) -> tuple[Array, Array]:
    """Errors name the other arguments with `prefix` in front."""
    given = None if units is None else SPEED.unit_named(str(units))
    if units is not None and given not in SPEED_UNITS:
        raise InputError(f"{prefix}units: {units!r} is not allowed. Use {', '.join(SPEED_UNITS)}.")
    table = find_table(data, time, column, (f"{prefix}time", f"{prefix}column"))
    table, time_unit, speed_unit = _with_units(table)
    lines, times, speeds = _samples(table, Clock(TIME_UNITS[time_unit or "s"]))
    known, name = ~np.isnan(speeds), table.header[table.speed]
    if known.sum() < 2:
        raise InputError(f"a drive needs at least 2 samples, and {name!r} has {known.sum()}.")
    checks.check_times(times, _on(lines))
    spanning = known.copy()
    spanning[[0, -1]] = True  # Speeds that are missing at an end make a hole too.
    checks.check_holes(times[spanning], _on(lines[spanning]))
    times, speeds, where = times[known], speeds[known], _on(lines[known])
    scale = SPEED_UNITS[_agreed(speed_unit, given, name, speeds.max(), f"{prefix}units")]
    speeds = checks.checked_speeds(speeds * scale, where)
    if problem := checks.impossible_change(times, speeds, where):
        raise InputError(problem)
    return np.round(times - times[0], 6), speeds


def _on(lines: Array) -> checks.Where:
    return lambda at: f"line {lines[at]}"


def _with_units(table: Table) -> tuple[Table, str | None, str | None]:
    """The units of the time and the speed, from their names or from a row of units below them."""
    units = [TIME.unit_in(table.header[table.time]), SPEED.unit_in(table.header[table.speed])]
    if first := next(table.rows, None):
        line, row = first[0], first[1] + [""] * len(table.header)
        below = TIME.unit_named(row[table.time]), SPEED.unit_named(row[table.speed])
        if any(one and other and one != other for one, other in zip(units, below, strict=True)):
            raise InputError(f"line {line}: these units differ from those in the header.")
        if below[1]:
            units = [one or other for one, other in zip(units, below, strict=True)]
        else:
            table = table._replace(rows=chain([first], table.rows))
    return table, units[0], units[1]


def _samples(table: Table, clock: Clock) -> tuple[Array, Array, Array]:
    """The line, time and speed of each row that has a time."""
    width, samples = len(table.header), []

    def read(parse: Callable[[str], float], column: int, what: str) -> float:
        cell = row[column] if column < len(row) else ""
        try:
            if not math.isinf(value := parse(cell)):
                return value
        except ValueError:
            pass
        raise InputError(
            f"line {line}: {cell[:40]!r}, under {table.header[column]!r}, is no {what}."
        )

    for line, row in table.rows:
        if row[0].startswith("#") and row[0].lower() != "#n/a":
            continue
        if any(row[width:]):
            raise InputError(
                f"line {line}: it has {len(row)} cells, and the header {width}. Decimal commas "
                "need quotes, or semicolons between the cells."
            )
        time = read(clock.seconds_in, table.time, _A_TIME)
        speed = read(number_in, table.speed, "number")
        if not math.isnan(time):
            samples.append((line, time, speed))
    lines, times, speeds = np.reshape(samples, (-1, 3)).T
    return lines.astype(int), times, speeds


def _agreed(stated: str | None, given: str | None, name: str, top: float, option: str) -> str:
    if stated and stated not in SPEED_UNITS:
        raise InputError(f"{name!r} is in {stated}. Convert it to one of {', '.join(SPEED_UNITS)}.")
    if stated and given and stated != given:
        raise InputError(f"its header says that {name!r} is in {stated}, but {option} is {given}.")
    if not (unit := stated or given):
        raise InputError(
            f"it does not say the units of {name!r}, whose top value is {top:.4g}. Give {option}: "
            f"{', '.join(SPEED_UNITS)}."
        )
    return unit
