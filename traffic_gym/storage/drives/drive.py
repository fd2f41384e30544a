"""Reading a recorded drive: one car's times and speeds, from a file or a data frame."""

import os
import warnings
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, prefix_errors
from traffic_gym.core.limits import MAX_DRIVE_BYTES
from traffic_gym.storage.drives import checks
from traffic_gym.storage.drives.frames import DataFrame, table_from_arrays, table_if_parquet
from traffic_gym.storage.drives.headers import LENGTH, LENGTH_UNITS, SPEED, SPEED_UNITS
from traffic_gym.storage.drives.samples import Series, Timing, read_samples
from traffic_gym.storage.drives.table import Column, ColumnSpec, Table
from traffic_gym.storage.files import PathLike, read_bytes, user_path

_TABLES = (".txt", ".tsv", ".dat")  # Suffixes of text tables other than CSV.
_PARQUET = (".parquet", ".pq")
_OTHER_DATA = (*_TABLES, *_PARQUET, ".gpx", ".xml", ".xls", ".xlsx", ".npy", ".npz", ".gz", ".zip")
_NOT_DATA = ("readme", "license", "licence", "notes")


class Reading(NamedTuple):
    """How to read a file: the arguments of `read_drive`."""

    column: Column | None = None
    units: str | None = None
    time: Column | None = None
    rate: float | None = None
    select: Mapping[Column, str | float] | None = None
    position: Column | None = None


class Drive(NamedTuple):
    times: Array
    speeds: Array
    caveats: list[str]  # Warnings for the caller to issue.


def read_drive(
    path: PathLike | DataFrame,
    column: str | int | None = None,
    units: str | None = None,
    time: str | int | None = None,
    *,
    rate: float | None = None,
    select: Mapping[str | int, str | float] | None = None,
    position: str | int | None = None,
) -> tuple[Array, Array]:
    """Read a recorded drive's times, in seconds from its start, and its speeds in m/s.

    Args:
        path: A CSV or Parquet file, another table of text, or a data frame.
        column: The speed's column, by name or by number from 0. Not needed if exactly one column
            has a usual name for a speed.
        units: "m/s", "km/h", "mph" or "ft/s", unless the header says them. They are never guessed.
            For positions, "m" or "ft".
        time: The time's column, given like `column`. It holds seconds or timestamps, or frame
            numbers if `rate` is given.
        rate: Samples per second, for a column of frames or a file without times.
        select: The value that a row must have in each of these columns, such as one car's id.
        position: In place of `column`, a column of positions along the road.

    Example:
        traffic_gym.read_drive("us101.csv", "v_Vel", "ft/s", "Frame_ID", rate=10, select={"ID": 4})
    """
    content, name = None, "table"
    if isinstance(path, str | os.PathLike):
        content, name = read_bytes(user_path(path), MAX_DRIVE_BYTES), os.fspath(path)
    with prefix_errors(name):
        data = table_from_arrays(path) if content is None else content
        drive = parse_drive(data, Reading(column, units, time, rate, select, position))
    for caveat in drive.caveats:
        warnings.warn(f"{name}: {caveat}", stacklevel=2)
    return drive.times, drive.speeds


def parse_drive(data: bytes | Table, reading: Reading, prefix: str = "") -> Drive:
    """Parse and check a file's bytes or a table. Errors put `prefix` before options' names."""
    by_position, option = reading.position is not None, f"{prefix}units"
    if by_position and reading.column is not None:
        raise InputError(f"{prefix}position takes the place of {prefix}column. Give one of them.")
    given = canonical_unit(reading.units, option, by_position)
    advice = f" If it has only positions, give their column as {prefix}position."
    wanted = ColumnSpec("speed", SPEED, reading.column, f"{prefix}column", advice=advice)
    if by_position:
        wanted = ColumnSpec("position", LENGTH, reading.position, f"{prefix}position")
    timing = Timing(reading.time, reading.rate, reading.select, prefix)
    lines, times, (values,), caveats, _, row_word = read_samples(
        table_if_parquet(data), [wanted], timing
    )
    assert values
    known = ~np.isnan(values.numbers)
    if known.sum() < 2:
        lack = f"a drive needs at least 2 samples, and {values.name} has {known.sum()}."
        raise InputError(" ".join([lack, *caveats]))
    if trimming := checks.describe_trimming(times, known, values.name):
        caveats.append(trimming)
    times, where = times[known], checks.on_lines(lines[known], row_word)
    advice = f"give {prefix}select a column and an id, such as {{id = 468}}"
    checks.check_times(times, where, f"If this holds several cars or trips, {advice}.")
    if problem := checks.describe_hole(times, where):
        raise InputError(f"{problem} Split the drive there. {checks.TIME_ADVICE}")
    times = np.round(times - times[0], 6)
    speeds = to_si(values, LENGTH_UNITS if by_position else SPEED_UNITS, given, option)[known]
    if by_position:  # A road's mileposts may count down.
        speeds = np.gradient(speeds, times) * (1 if speeds[-1] >= speeds[0] else -1)
    speeds = checks.checked_speeds(speeds, where)
    if problem := checks.impossible_change(times, speeds, where):
        raise InputError(problem + " Smooth noisy positions first." * by_position)
    return Drive(times, speeds, caveats)


def canonical_unit(units: object, option: str, of_length: bool = False) -> str | None:
    """Return a unit's canonical spelling. For a length, m/s and ft/s stand for m and ft."""
    if units is None:
        return None
    unit, allowed = SPEED.parse_unit(str(units)), [*SPEED_UNITS]
    if of_length:
        unit, allowed = LENGTH.parse_unit(str(units).removesuffix("/s")), ["m", "ft"]
    if unit not in allowed:
        raise InputError(f"{option}: {units!r} is not allowed. Use {', '.join(allowed)}.")
    return unit


def to_si(values: Series, scales: Mapping[str, float], given: str | None, option: str) -> Array:
    """Convert a column to SI from the header's unit or the `given` unit, which must agree."""
    name, (stated, factor) = values.name, values.stated or (None, 1.0)
    if stated and stated not in scales:
        raise InputError(f"{name} is in {stated}. Convert it to one of {', '.join(scales)}.")
    if stated and given and stated != given:
        raise InputError(f"its header says that {name} is in {stated}, but {option} is {given}.")
    if not (unit := stated or given):
        allowed = "m or ft" if scales is LENGTH_UNITS else ", ".join(scales)
        raise InputError(
            f"it does not say the units of {name}, whose top value is "
            f"{np.nanmax(values.numbers):.4g}. Give {option}: {allowed}.",
            option,
        )
    return values.numbers * (factor * scales[unit])


def tables_in(path: Path) -> list[Path]:
    """List a folder's .csv files or, if it has none, its other tables. A file gives `[path]`."""
    if not path.is_dir():
        return [path]
    visible = sorted(path.glob("[!.]*"))
    entries = [p for p in visible if p.stem.lower() not in _NOT_DATA or p.suffix.lower() == ".csv"]
    for suffixes in ((".csv",), _TABLES, _PARQUET):
        if files := [p for p in entries if p.suffix.lower() in suffixes and p.is_file()]:
            break
    else:
        raise InputError(
            f"{path}: the folder holds no .csv file, nor a {', '.join(_TABLES)} or .parquet. "
            "Folders in it are not searched."
        )
    unread = sorted(set(entries) - set(files))
    if others := [p.name for p in unread if p.is_dir() or p.suffix.lower() in _OTHER_DATA]:
        read = ", ".join(sorted({file.suffix.lower() for file in files}))
        warnings.warn(f"Of {path}, only the {read} files are read, not {others}.", stacklevel=1)
    return files


def distinct_names(names: list[str]) -> list[str]:
    """Tell equal names apart by their place in the list, from 1."""
    counts = Counter(names)
    return [name + f" ({n})" * (counts[name] > 1) for n, name in enumerate(names, start=1)]
