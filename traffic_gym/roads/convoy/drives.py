"""The value of the field `drive`: recorded drives, read once and shared by all envs."""

import os
import warnings
from collections.abc import Mapping, Sequence
from functools import lru_cache
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, blaming
from traffic_gym.core.limits import MAX_DRIVE_BYTES
from traffic_gym.storage.drives import checks
from traffic_gym.storage.drives.reading import parse_drive
from traffic_gym.storage.files import read_bytes

_USE = "Use a CSV file, a folder or a list of them, or (times, speeds) in s and m/s."


class Reading(NamedTuple):
    """How to read a file."""

    time: str | None
    column: str | None
    units: str | None


class Drives:
    """Drive k is `times[first[k]:first[k + 1]]`, from 0, with those `speeds`.

    A pickle holds the numbers, so a worker needs no file. A stored config holds `stored()`.
    """

    def __init__(
        self, parts: Sequence[tuple[Array, Array]], source: Any, reading: Reading, checksum: str
    ) -> None:
        self.times, self.speeds = (np.concatenate(each) for each in zip(*parts, strict=True))
        self.first = np.cumsum([0, *(len(times) for times, _ in parts)])
        self.source, self.reading, self.checksum = source, reading, checksum

    @property
    def shortest(self) -> float:
        return float(self.times[self.first[1:] - 1].min())

    def stored(self) -> dict[str, Any]:
        numbers = {"times": self.times, "speeds": self.speeds}
        where = (
            {"source": self.source} if self.source else {k: v.tolist() for k, v in numbers.items()}
        )
        return {**where, "sha256": self.checksum}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Drives) and self.checksum == other.checksum

    def __hash__(self) -> int:
        return hash(self.checksum)

    def __deepcopy__(self, memo: object) -> "Drives":
        return self

    def __repr__(self) -> str:
        source = self.source or f"{len(self.times)} samples"
        return f"<{source}, sha256 {self.checksum[:12]}>"


def drives_of(value: Any, reading: Reading) -> Drives:
    """From what a user gave, or from what `stored` gave."""
    if isinstance(value, Drives):
        if value.reading == reading:
            return value
        value = value.source or (value.times, value.speeds)
    if isinstance(value, Mapping):
        return _as_stored(value, reading)
    listed = value if isinstance(value, tuple | list) else [value]
    if listed and all(isinstance(one, str | os.PathLike) for one in listed):
        return _from_files([Path(one).expanduser() for one in listed], reading)
    return _from_arrays(value, reading)


def _as_stored(stored: Mapping[str, Any], reading: Reading) -> Drives:
    if set(stored) - {"sha256"} not in ({"source"}, {"times", "speeds"}):
        raise InputError(f"a table of {', '.join(map(str, stored))} is not allowed. {_USE}")
    drives = drives_of(stored.get("source") or (stored.get("times"), stored.get("speeds")), reading)
    if drives.source and stored.get("sha256", drives.checksum) != drives.checksum:
        warnings.warn(
            f"drive: {drives.source} has changed since these fields were stored. Its present "
            "content is used.",
            stacklevel=1,
        )
    return drives


def _from_files(paths: list[Path], reading: Reading) -> Drives:
    parts, digests = [], []
    for file in (file for path in paths for file in _files_in(path)):
        data = read_bytes(file, MAX_DRIVE_BYTES)
        with blaming(file):
            parts.append(_parsed(data, reading))
        digests.append(sha256(data).hexdigest())
    checksum = digests[0] if len(digests) == 1 else sha256("".join(digests).encode()).hexdigest()
    source = [str(path.absolute()) for path in paths]
    return Drives(parts, source[0] if len(source) == 1 else source, reading, checksum)


def _files_in(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    entries = sorted(path.glob("[!.]*"))
    files = [file for file in entries if file.suffix.lower() == ".csv" and file.is_file()]
    if not files:
        raise InputError(f"{path}: the folder holds no .csv file. Folders in it are not searched.")
    if others := [one.name for one in entries if one.is_dir() or one.suffix.lower() == ".tsv"]:
        warnings.warn(
            f"drive: of {path}, only the .csv files are read, not {others}.", stacklevel=1
        )
    return files


@lru_cache(8)  # A curve over another field makes a task for each point.
def _parsed(data: bytes, reading: Reading) -> tuple[Array, Array]:
    return parse_drive(data, *reading, prefix="drive_")


def _from_arrays(value: Any, reading: Reading) -> Drives:
    try:
        times, speeds = (np.array(part, float) for part in value)
    except (TypeError, ValueError):
        raise InputError(f"{value!r:.60} is not allowed. {_USE}") from None
    if times.ndim != 1 or times.shape != speeds.shape:
        raise InputError(f"it has times of shape {times.shape}, and speeds {speeds.shape}. {_USE}")
    if reading.time or reading.column or reading.units not in (None, "m/s"):
        raise InputError(
            "times and speeds are in s and m/s, so drive_time, drive_column and drive_units must "
            "be None. Those are for files."
        )
    if (wrong := ~np.isfinite(times + speeds)).any():
        raise InputError(f"{_sample(int(wrong.argmax()))}: it is not a finite number.")
    checks.check_times(times, _sample)
    times, speeds = times - times[0], checks.checked_speeds(speeds, _sample)
    if problem := checks.impossible_change(times, speeds, _sample):  # It may be a test of limits.
        warnings.warn(f"drive: {problem}", stacklevel=1)
    checksum = sha256(np.array([times, speeds], "<f8").tobytes()).hexdigest()
    return Drives([(times, speeds)], None, reading, checksum)


def _sample(at: int) -> str:
    return f"sample {at}"
