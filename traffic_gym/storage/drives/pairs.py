"""From files and arrays to leader-follower pairs. One that is unfit is named with its cause."""

import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, blaming
from traffic_gym.core.limits import MAX_DRIVE_BYTES
from traffic_gym.storage.drives import checks
from traffic_gym.storage.drives.drive import given_unit, in_si, tables_in
from traffic_gym.storage.drives.headers import LENGTH_UNITS, SPEED_UNITS
from traffic_gym.storage.drives.pair_columns import Layout, pair_columns
from traffic_gym.storage.drives.samples import Values, read_samples
from traffic_gym.storage.drives.table import Table, table_of
from traffic_gym.storage.files import read_bytes

_SHORTEST = 5.0  # Seconds.
_FEWEST_SAMPLES = 6
_STANDING = 0.5  # m/s
_LONGEST_JUMP = 4.0  # Metres: a short car, and more than a sensor's noise.
_LENGTH_NOISE = 1.0  # Metres.


class Pair(NamedTuple):
    """In s, m/s and m. The times start at 0, and the gap lies between bumpers."""

    times: Array
    speed: Array
    leader_speed: Array
    gap: Array


class Pairs(NamedTuple):
    found: dict[str, Pair]
    left_out: dict[str, str]  # The cause, by the name of the pair or of its whole table.


def read_pairs(given: Any, layout: Layout, update: Callable[[int, int], None]) -> Pairs:
    layout.check()
    sources, pairs = _sources(given), Pairs({}, {})
    doubts: dict[str, list[str]] = {}
    for done, (name, source) in enumerate(sources.items()):
        update(done, len(sources))
        data = read_bytes(source, MAX_DRIVE_BYTES) if isinstance(source, Path) else source
        try:
            for doubt in _add_pairs(name, data, layout, pairs):
                doubts.setdefault(doubt, []).append(name)
        except InputError as error:
            if error.field == "units":  # The call is at fault, and not the file.
                raise InputError(f"{name}: {error}", error.field) from None
            pairs.left_out[name] = str(error)
    for doubt, names in doubts.items():
        warnings.warn(f"{_some_of(names)}: {doubt}", stacklevel=3)
    return pairs


def causes(left_out: dict[str, str]) -> Iterator[str]:
    """A line for each, with the names that it holds for."""
    for cause in dict.fromkeys(left_out.values()):
        yield f"{_some_of([name for name in left_out if left_out[name] == cause])}: {cause}"


def _some_of(names: list[str]) -> str:
    return "; ".join(names[:10]) + f" and {len(names) - 10} more" * (len(names) > 10)


def _sources(given: Any) -> dict[str, Path | Table]:
    listed = list(given) if isinstance(given, list | tuple) else [given]
    named: list[tuple[str, Path | Table]] = []
    for one in listed:
        if isinstance(one, str | os.PathLike):
            named += [(file.name, file) for file in tables_in(Path(one).expanduser())]
        else:
            with blaming("pairs", "pairs"):
                named.append(("table", table_of(one)))
    names = [name for name, _ in named]
    return {
        name + f" ({number})" * (names.count(name) > 1): source
        for number, (name, source) in enumerate(named, start=1)
    }


def _add_pairs(name: str, data: bytes | Table, layout: Layout, pairs: Pairs) -> list[str]:
    """Returns what to warn of."""
    columns = pair_columns(data, layout)
    samples = read_samples(data, columns.wanted, layout.timing)
    if not samples.groups:
        raise InputError(" ".join(["it has no samples.", *samples.doubts]))
    for car, places in columns.cars.items():
        read = [one for at in places if (one := samples.columns[at])]
        values = _in_si(read, layout)
        for group, rows in samples.groups.items():
            own = ", ".join(filter(None, (name, group, car)))
            try:
                _check_filled(read, rows)
                pairs.found[own] = _pair(samples.lines[rows], samples.times[rows], values[:, rows])
            except InputError as error:
                pairs.left_out[own] = str(error)
    return columns.doubts + samples.doubts


def _in_si(columns: list[Values], layout: Layout) -> Array:
    """(column, row). Lengths whose header says no unit are in ft beside ft/s, and else in m."""
    speeds, lengths, given = columns[:2], columns[2:], given_unit(layout.units, "units")
    values = [in_si(column, SPEED_UNITS, given, "units") for column in speeds]
    stated = speeds[0].stated
    usual = "ft" if (stated.unit if stated else given) == "ft/s" else "m"
    unsaid = [column.name for column in lengths if not column.stated]
    for column in lengths:
        if unsaid and column.stated and column.stated.unit != usual:
            raise InputError(
                f"{column.name} is in {column.stated.unit}, but {unsaid[0]} would be read in "
                f"{usual}. Say its unit in the header too."
            )
        values.append(in_si(column, LENGTH_UNITS, None if column.stated else usual, "units"))
    if layout.car_length is not None:
        values.append(np.full(len(values[0]), float(layout.car_length)))
    return np.array(values)


def _check_filled(columns: list[Values], rows: list[int]) -> None:
    if empty := [one.name for one in columns if np.isnan(one.numbers[rows]).all()]:
        raise InputError(f"it has no values under {', '.join(empty)}.")


def _pair(lines: Array, times: Array, values: Array) -> Pair:
    """Rows that lack a value are trimmed at either end, and bridged between."""
    known = ~np.isnan(values).any(axis=0)
    if known.sum() < _FEWEST_SAMPLES:
        raise InputError(f"a fit needs {_FEWEST_SAMPLES} whole rows, and it has {known.sum()}.")
    times, where = np.round(times[known] - times[known][0], 6), checks.on_lines(lines[known])
    _check_times(times, where)
    speed, leader_speed, *distances = values[:, known]
    speeds = []
    for whose, own in (("follower", speed), ("leader", leader_speed)):
        with blaming(f"the {whose}"):
            speeds.append(checks.checked_speeds(own, where))
            if problem := checks.impossible_change(times, own, where):
                raise InputError(problem)
    if speed.max() < _STANDING:
        raise InputError("the follower stands still throughout.")
    gap = distances[0] if len(distances) == 1 else _gap_between(*distances)
    _check_gap(pair := Pair(times, speeds[0], speeds[1], gap), where)
    return pair


def _check_times(times: Array, where: checks.Where) -> None:
    if (stalls := np.diff(times) <= 0).any():
        raise InputError(
            f"{where(int(stalls.argmax()) + 1)}: the time does not rise. If this holds several "
            "pairs, give the column of their ids as pair."
        )
    if problem := checks.hole(times, where):
        raise InputError(f"{problem} Split the pair there. {checks.TIME_ADVICE}")
    if times[-1] < _SHORTEST:
        raise InputError(f"it lasts {times[-1]:g} s, and a fit needs {_SHORTEST:g} s.")


def _gap_between(position: Array, leader_position: Array, length: Array) -> Array:
    if length.min() < 0 or np.ptp(length) > _LENGTH_NOISE:
        raise InputError(
            f"the leader's length runs from {length.min():.3g} to {length.max():.3g} m. A pair has "
            "one leader. leader_length names a column, and car_length gives metres."
        )
    direction = 1 if position[-1] >= position[0] else -1  # A road's mileposts may count down.
    return direction * (leader_position - position) - length


def _check_gap(pair: Pair, where: checks.Where) -> None:
    if (overlaps := pair.gap <= 0).any():
        at = int(overlaps.argmax())
        raise InputError(f"{where(at)}: the cars overlap, with a gap of {pair.gap[at]:.3g} m.")
    opening, seconds = pair.leader_speed - pair.speed, np.diff(pair.times)
    jumps = np.diff(pair.gap) - seconds * (opening[1:] + opening[:-1]) / 2
    # Between two samples, the speeds may have differed by 1 m/s^2 more than these show.
    if (wrong := np.abs(jumps) > _LONGEST_JUMP + seconds**2).any():
        at = int(wrong.argmax())
        raise InputError(
            f"{where(at + 1)}: the gap jumps by {jumps[at]:+.3g} m, which the speeds do not "
            "explain. If the leader changes there, split the pair."
        )
