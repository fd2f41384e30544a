"""From a file to a drive's times and speeds."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, blaming
from traffic_gym.core.limits import MAX_DRIVE_BYTES
from traffic_gym.storage.drives import checks
from traffic_gym.storage.drives.headers import LENGTH, LENGTH_UNITS, SPEED, SPEED_UNITS
from traffic_gym.storage.drives.samples import Timing, Values, read_samples
from traffic_gym.storage.drives.table import Column, Wanted
from traffic_gym.storage.files import PathLike, read_bytes

_TABLES = (".txt", ".tsv", ".dat")
_OTHER_DATA = (*_TABLES, ".gpx", ".xml", ".xls", ".xlsx", ".npy", ".npz", ".parquet", ".gz", ".zip")
_NO_DATA = ("readme", "license", "licence", "notes")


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
    doubts: list[str]  # To be warned of.


def read_drive(
    path: PathLike,
    column: str | int | None = None,
    units: str | None = None,
    time: str | int | None = None,
    *,
    rate: float | None = None,
    select: Mapping[str | int, str | float] | None = None,
    position: str | int | None = None,
) -> tuple[Array, Array]:
    """A recorded drive's times, in seconds from its start, and its speeds in m/s.

    Args:
        path: A CSV file, or another table of text.
        column: The speed's column, by its name or its number from 0, unless it alone has a usual
            name.
        units: "m/s", "km/h", "mph" or "ft/s", unless the header says them. They are never guessed.
            For positions, "m" or "ft".
        time: The time's column, likewise. It holds seconds, timestamps or, with a `rate`, frames.
        rate: Samples per second, for a column of frames or a file without times.
        select: The value that a row must have in each of these columns, such as one car's id.
        position: In place of `column`, a column of positions along the road.

    Example:
        traffic_gym.read_drive("us101.csv", "v_Vel", "ft/s", "Frame_ID", rate=10, select={"ID": 4})
    """
    data = read_bytes(Path(path), MAX_DRIVE_BYTES)
    with blaming(path):
        drive = parse_drive(data, Reading(column, units, time, rate, select, position))
    for doubt in drive.doubts:
        warnings.warn(f"{path}: {doubt}", stacklevel=2)
    return drive.times, drive.speeds


def parse_drive(data: bytes, reading: Reading, prefix: str = "") -> Drive:
    """Errors name the other arguments with `prefix` in front."""
    by_position, option = reading.position is not None, f"{prefix}units"
    if by_position and reading.column is not None:
        raise InputError(f"{prefix}position takes the place of {prefix}column. Give one of them.")
    given = given_unit(reading.units, option, by_position)
    advice = f" If it has only positions, give their column as {prefix}position."
    wanted = Wanted("speed", SPEED, reading.column, f"{prefix}column", advice=advice)
    if by_position:
        wanted = Wanted("position", LENGTH, reading.position, f"{prefix}position")
    timing = Timing(reading.time, reading.rate, reading.select, prefix)
    lines, times, (values,), doubts, _ = read_samples(data, [wanted], timing)
    assert values
    known = ~np.isnan(values.numbers)
    if known.sum() < 2:
        lack = f"a drive needs at least 2 samples, and {values.name} has {known.sum()}."
        raise InputError(" ".join([lack, *doubts]))
    times, where = times[known], checks.on_lines(lines[known])
    checks.check_times(times, where, f"{prefix}select")
    if problem := checks.hole(times, where):
        raise InputError(f"{problem} Split the drive there. {checks.TIME_ADVICE}")
    times = np.round(times - times[0], 6)
    speeds = in_si(values, LENGTH_UNITS if by_position else SPEED_UNITS, given, option)[known]
    if by_position:  # A road's mileposts may count down.
        speeds = np.gradient(speeds, times) * (1 if speeds[-1] >= speeds[0] else -1)
    speeds = checks.checked_speeds(speeds, where)
    if problem := checks.impossible_change(times, speeds, where):
        raise InputError(problem + " Smooth noisy positions first." * by_position)
    return Drive(times, speeds, doubts)


def given_unit(units: object, option: str, of_length: bool = False) -> str | None:
    """As the package spells it. For a length, m/s and ft/s stand for m and ft."""
    if units is None:
        return None
    unit, allowed = SPEED.unit_named(str(units)), [*SPEED_UNITS]
    if of_length:
        unit, allowed = LENGTH.unit_named(str(units).removesuffix("/s")), ["m", "ft"]
    if unit not in allowed:
        raise InputError(f"{option}: {units!r} is not allowed. Use {', '.join(allowed)}.")
    return unit


def in_si(values: Values, scales: Mapping[str, float], given: str | None, option: str) -> Array:
    """By the unit that the header states or the one that was given, which must agree."""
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
    """A folder's .csv files or, if it has none, its other tables. A file stands for itself."""
    if not path.is_dir():
        return [path]
    entries = [
        one
        for one in sorted(path.glob("[!.]*"))
        if one.stem.lower() not in _NO_DATA or one.suffix.lower() == ".csv"
    ]
    for endings in ((".csv",), _TABLES):
        if files := [one for one in entries if one.suffix.lower() in endings and one.is_file()]:
            break
    else:
        raise InputError(
            f"{path}: the folder holds no .csv file, nor a {', '.join(_TABLES)}. Folders in it are "
            "not searched."
        )
    unread = (one for one in entries if one not in files)
    if others := [one.name for one in unread if one.is_dir() or one.suffix.lower() in _OTHER_DATA]:
        read = ", ".join(sorted({file.suffix.lower() for file in files}))
        warnings.warn(f"Of {path}, only the {read} files are read, not {others}.", stacklevel=1)
    return files
