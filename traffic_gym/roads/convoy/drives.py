"""The value of the field `drive`: recorded drives, read once and shared by all envs."""

import os
import pickle
import warnings
from collections.abc import Mapping
from functools import lru_cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, blaming
from traffic_gym.core.limits import MAX_DRIVE_BYTES
from traffic_gym.roads.convoy.checksummed import Checksummed
from traffic_gym.storage.drives import checks
from traffic_gym.storage.drives.reading import Drive, Reading, parse_drive, tables_in
from traffic_gym.storage.files import read_bytes

_USE = "Use a CSV file, a folder or a list of them, or (times, speeds) in s and m/s."


class Drives(Checksummed):
    """Drive k is `times[first[k]:first[k + 1]]`, from 0, with those `speeds`."""

    def __init__(
        self, parts: Mapping[str, tuple[Array, Array]], source: Any, reading: Reading, checksum: str
    ) -> None:
        self.names = list(parts)
        self.times, self.speeds = map(np.concatenate, zip(*parts.values(), strict=True))
        self.first = np.cumsum([0, *(len(times) for times, _ in parts.values())])
        self.source, self.reading, self.checksum = source, reading, checksum

    @property
    def seconds(self) -> Array:
        return self.times[self.first[1:] - 1]

    @property
    def shortest(self) -> float:
        return float(self.seconds.min())

    @property
    def title(self) -> str:
        if len(self.names) > 1:
            folder = f" in {Path(self.source).name}" if isinstance(self.source, str) else ""
            return f"{len(self.names)} drives{folder}"
        select = "".join(f", {key} {one}" for key, one in (self.reading.select or {}).items())
        return self.names[0] + select

    def warn_of_a_stub(self) -> None:
        """For episodes that last as long as the shortest drive."""
        shortest, *others = np.argsort(self.seconds)
        if others and self.shortest < (usual := np.median(self.seconds[others])) / 4:
            warnings.warn(
                f"drive: {self.names[shortest]} lasts only {self.shortest:g} s, and so does every "
                f"episode, though the others last about {usual:.0f} s. Leave it out.",
                stacklevel=1,
            )

    def stored(self) -> dict[str, Any]:
        if self.source:
            return super().stored()
        numbers = {"times": self.times.tolist(), "speeds": self.speeds.tolist()}
        return {**numbers, "sha256": self.checksum}

    def __repr__(self) -> str:
        if self.source:
            return super().__repr__()
        return f"<{len(self.times)} samples, sha256 {self.checksum[:12]}>"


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
    drives.warn_if_changed("drive", stored.get("sha256", drives.checksum))
    return drives


def _from_files(paths: list[Path], reading: Reading) -> Drives:
    files, parts, digests = [file for path in paths for file in tables_in(path)], {}, []
    names = [file.name for file in files]
    for number, file in enumerate(files, start=1):
        data = read_bytes(file, MAX_DRIVE_BYTES)
        with blaming(file):
            times, speeds, doubts = _parsed(data, pickle.dumps(reading))
        for doubt in doubts:
            warnings.warn(f"drive: {file}: {doubt}", stacklevel=1)
        parts[file.name + f" ({number})" * (names.count(file.name) > 1)] = times, speeds
        digests.append(sha256(data).hexdigest())
    checksum = digests[0] if len(digests) == 1 else sha256("".join(digests).encode()).hexdigest()
    source = [str(path.absolute()) for path in paths]
    return Drives(parts, source[0] if len(source) == 1 else source, reading, checksum)


@lru_cache(8)  # A curve over another field makes a task for each point.
def _parsed(data: bytes, pickled_reading: bytes) -> Drive:
    return parse_drive(data, pickle.loads(pickled_reading), prefix="drive_")


def _from_arrays(value: Any, reading: Reading) -> Drives:
    try:
        times, speeds = value
        times, speeds = checks.as_seconds(times), np.array(speeds, float)
    except (TypeError, ValueError, IndexError):
        raise InputError(f"{value!r:.60} is not allowed. {_USE}") from None
    if times.ndim != 1 or times.shape != speeds.shape:
        raise InputError(f"it has times of shape {times.shape}, and speeds {speeds.shape}. {_USE}")
    if reading not in (Reading(), Reading(units="m/s")):
        given = [f"drive_{name}" for name, one in reading._asdict().items() if one is not None]
        raise InputError(
            f"times and speeds are in s and m/s, so {', '.join(given)} must be None. Those are "
            "for files."
        )
    if (wrong := ~np.isfinite(times + speeds)).any():
        raise InputError(f"{_sample(int(wrong.argmax()))}: it is not a finite number.")
    checks.check_times(times, _sample)
    times, speeds = times - times[0], checks.checked_speeds(speeds, _sample)
    if problem := checks.hole(times, _sample):
        advice = "A straight line bridges it. If the times are not seconds, convert them."
        warnings.warn(f"drive: {problem} {advice}", stacklevel=1)
    if problem := checks.impossible_change(times, speeds, _sample):  # It may be a test of limits.
        warnings.warn(f"drive: {problem}", stacklevel=1)
    checksum = sha256(np.array([times, speeds], "<f8").tobytes()).hexdigest()
    return Drives({"the given drive": (times, speeds)}, None, reading, checksum)


def _sample(at: int) -> str:
    return f"sample {at}"
