"""The values of the fields that name files: recorded drives (`drive`) and fitted `drivers`."""

import json
import os
import pickle
import warnings
from collections.abc import Mapping
from functools import lru_cache
from hashlib import sha256
from pathlib import Path
from typing import Any, Self

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, prefix_errors
from traffic_gym.core.limits import MAX_DRIVE_BYTES
from traffic_gym.roads.parts.idm import CIRCLES, check_drivers
from traffic_gym.storage.drivers_file import read_drivers
from traffic_gym.storage.drives import checks
from traffic_gym.storage.drives.drive import Drive, Reading, distinct_names, parse_drive, tables_in
from traffic_gym.storage.drives.frames import is_frame, table_from_arrays
from traffic_gym.storage.files import read_bytes, user_path

_HINT = "Use a file, a folder or a list of them, a data frame, or (times, speeds) in s and m/s."
_PLAIN_READINGS = Reading(), Reading(units="m/s")  # Those that leave SI numbers as they are.
_FINE_STEP = 0.1  # Seconds. A shorter step changes little.


class Checksummed:
    """A file's content, read once and shared by all envs. Two are equal if their checksums are.

    A pickle holds the numbers, so a worker needs no file. A stored config holds `stored()`.
    """

    source: Any
    checksum: str

    def stored(self) -> dict[str, Any]:
        return {"source": self.source, "sha256": self.checksum}

    def warn_if_changed(self, field: str, stored_checksum: object) -> None:
        if self.source and stored_checksum != self.checksum:
            warnings.warn(
                f"{field}: {self.source} has changed since these fields were stored. Its present "
                "content is used.",
                stacklevel=1,
            )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.checksum == other.checksum

    def __hash__(self) -> int:
        return hash(self.checksum)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __repr__(self) -> str:
        return f"<{self.source}, sha256 {self.checksum[:12]}>"


class Drives(Checksummed):
    """Recorded speed profiles, end to end. Drive k is `first[k]:first[k + 1]`, timed from 0."""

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

    def warn_if_one_is_short(self) -> None:
        """Warn if one drive is far shorter than the others, since it limits every episode."""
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


def load_drives(value: Any, reading: Reading) -> Drives:
    """Load drives from paths, a data frame, (times, speeds), or the dict that `stored()` gave."""
    if isinstance(value, Drives):
        if value.reading == reading:
            return value
        value = value.source or (value.times, value.speeds)
    if isinstance(value, Mapping):
        return _from_stored(value, reading)
    if is_frame(value):
        times, speeds, problems = parse_drive(table_from_arrays(value), reading, prefix="drive_")
        for problem in problems:
            warnings.warn(f"drive: {problem}", stacklevel=1)
        return _given_drive(times, speeds, reading)
    listed = value if isinstance(value, tuple | list) else [value]
    if listed and all(isinstance(one, str | os.PathLike) for one in listed):
        return _from_files([user_path(one) for one in listed], reading)
    return _from_arrays(value, reading)


def _from_stored(stored: Mapping[str, Any], reading: Reading) -> Drives:
    if set(stored) - {"sha256"} not in ({"source"}, {"times", "speeds"}):
        raise InputError(f"a table of {', '.join(map(str, stored))} is not allowed. {_HINT}")
    value = stored.get("source") or (stored.get("times"), stored.get("speeds"))
    if "times" in stored and reading not in _PLAIN_READINGS:
        # A data frame's drive is stored in SI units, beside the fields with which it was read.
        converted = _from_arrays(value, Reading())
        drives = _given_drive(converted.times, converted.speeds, reading)
        if drives.checksum == stored.get("sha256"):
            return drives
    drives = load_drives(value, reading)
    drives.warn_if_changed("drive", stored.get("sha256", drives.checksum))
    return drives


def _from_files(paths: list[Path], reading: Reading) -> Drives:
    files, parts, digests = [file for path in paths for file in tables_in(path)], {}, []
    for name, file in zip(distinct_names([file.name for file in files]), files, strict=True):
        data = read_bytes(file, MAX_DRIVE_BYTES)
        with prefix_errors(file):
            times, speeds, problems = _parse_cached(data, pickle.dumps(reading))
        for problem in problems:
            warnings.warn(f"drive: {file}: {problem}", stacklevel=1)
        parts[name] = times, speeds
        digests.append(sha256(data).hexdigest())
    if copies := checks.describe_copies(parts):
        warnings.warn(f"drive: {copies}. Each copy counts as another drive.", stacklevel=1)
    checksum = digests[0] if len(digests) == 1 else sha256("".join(digests).encode()).hexdigest()
    source = [str(path.absolute()) for path in paths]
    return Drives(parts, source[0] if len(source) == 1 else source, reading, checksum)


@lru_cache(8)  # A sweep over another field would parse the file again for each value.
def _parse_cached(data: bytes, pickled_reading: bytes) -> Drive:
    return parse_drive(data, pickle.loads(pickled_reading), prefix="drive_")


def _from_arrays(value: Any, reading: Reading) -> Drives:
    try:
        times, speeds = value
        times, speeds = checks.as_seconds(times), np.array(speeds, float)
    except (TypeError, ValueError, IndexError):
        raise InputError(f"{value!r:.60} is not allowed. {_HINT}") from None
    if times.ndim != 1 or times.shape != speeds.shape:
        raise InputError(f"it has times of shape {times.shape}, and speeds {speeds.shape}. {_HINT}")
    if reading not in _PLAIN_READINGS:
        given = [f"drive_{name}" for name, one in reading._asdict().items() if one is not None]
        raise InputError(
            f"times and speeds are in s and m/s, so {', '.join(given)} must be None. Those are "
            "for files and data frames."
        )
    if (wrong := ~np.isfinite(times + speeds)).any():
        raise InputError(f"{_sample_name(int(wrong.argmax()))}: it is not a finite number.")
    checks.check_times(times, _sample_name, "If this holds several cars or trips, keep one.")
    times, speeds = times - times[0], checks.checked_speeds(speeds, _sample_name)
    if problem := checks.describe_hole(times, _sample_name):
        advice = "A straight line bridges it. If the times are not seconds, convert them."
        warnings.warn(f"drive: {problem} {advice}", stacklevel=1)
    if problem := checks.impossible_change(times, speeds, _sample_name):  # It may be a stress test.
        warnings.warn(f"drive: {problem}", stacklevel=1)
    return _given_drive(times, speeds, reading)


def _given_drive(times: Array, speeds: Array, reading: Reading) -> Drives:
    """Wrap a drive that has no file. Its checksum covers any fields that converted its numbers."""
    content = np.array([times, speeds], "<f8").tobytes()
    if reading not in _PLAIN_READINGS:
        content += json.dumps(reading, default=dict).encode()
    return Drives({"the given drive": (times, speeds)}, None, reading, sha256(content).hexdigest())


def _sample_name(at: int) -> str:
    return f"sample {at}"


class FittedDrivers(Checksummed):
    """The drivers in a file from `calibrate`. `values` is (driver, parameter), as in CIRCLES."""

    def __init__(self, values: Array, step: float, source: str, checksum: str) -> None:
        self.values, self.step, self.source, self.checksum = values, step, source, checksum

    @staticmethod
    def from_stored(stored: Mapping[str, Any]) -> "FittedDrivers":
        if set(stored) != {"source", "sha256"} or not isinstance(stored["source"], str):
            raise InputError(f"{dict(stored)} is not allowed. Use the file's path.")
        drivers = load_fitted(stored["source"])
        drivers.warn_if_changed("drivers", stored["sha256"])
        return drivers

    @property
    def title(self) -> str:
        return f"the fitted drivers of {Path(self.source).name}"

    def warn_if_step_is_long(self, step: float) -> None:
        if step > 1.01 * (advised := max(self.step, _FINE_STEP)):
            warnings.warn(
                f"drivers: they were fitted at steps of {self.step:g} s, but step_seconds is "
                f"{step:g}. A longer step acts as a reaction time, and overstates the humans' "
                f"jerk and so a controller's gain in return. Set step_seconds={advised:g}.",
                stacklevel=1,
            )


def load_fitted(source: str | os.PathLike[str]) -> FittedDrivers:
    path = user_path(source)
    drivers, step, checksum = read_drivers(path)
    for number, driver in enumerate(drivers, start=1):
        try:
            check_drivers(driver, CIRCLES)
        except InputError as error:
            cause = str(error).removeprefix("drivers: ")
            raise InputError(f"{path}: driver {number}: {cause}") from None
        if missing := [name for name in CIRCLES if name not in driver]:
            raise InputError(f"{path}: driver {number} lacks {', '.join(missing)}.")
    values = np.array([[driver[name] for name in CIRCLES] for driver in drivers], float)
    return FittedDrivers(values, step, str(path.absolute()), checksum)
