"""Reading leader-follower pairs from files and arrays. Unusable pairs are listed with a cause."""

import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, prefix_errors
from traffic_gym.core.limits import MAX_DRIVE_BYTES
from traffic_gym.storage.drives import checks
from traffic_gym.storage.drives.drive import canonical_unit, tables_in, to_si
from traffic_gym.storage.drives.headers import LENGTH_UNITS, SPEED_UNITS
from traffic_gym.storage.drives.pair_columns import Layout, pair_columns
from traffic_gym.storage.drives.samples import Series, read_samples
from traffic_gym.storage.drives.table import Table, table_from_arrays
from traffic_gym.storage.files import read_bytes, user_path

_MIN_SECONDS = 5.0
_MIN_SAMPLES = 6
_STANDING_SPEED = 0.5  # m/s
_MAX_GAP_JUMP = 4.0  # Metres: a short car, and more than a sensor's noise.
_LENGTH_NOISE = 1.0  # Metres.


class Pair(NamedTuple):
    """A follower and its leader, in s, m/s and m. Times start at 0; the gap is bumper to bumper."""

    times: Array
    speed: Array
    leader_speed: Array
    gap: Array


class Pairs(NamedTuple):
    found: dict[str, Pair]
    left_out: dict[str, str]  # Why each unusable pair, or whole table, was left out, by name.


def read_pairs(given: Any, layout: Layout, update: Callable[[int, int], None]) -> Pairs:
    layout.check()
    sources, pairs = _sources(given), Pairs({}, {})
    caveats: dict[str, list[str]] = {}
    for done, (name, source) in enumerate(sources.items()):
        update(done, len(sources))
        data = read_bytes(source, MAX_DRIVE_BYTES) if isinstance(source, Path) else source
        try:
            for caveat in _add_pairs(name, data, layout, pairs):
                caveats.setdefault(caveat, []).append(name)
        except InputError as error:
            if error.field == "units":  # The call is at fault, and not the file.
                raise InputError(f"{name}: {error}", error.field) from None
            pairs.left_out[name] = str(error)
    for caveat, names in caveats.items():
        warnings.warn(f"{_abridged(names)}: {caveat}", stacklevel=3)
    return pairs


def describe_causes(left_out: dict[str, str]) -> Iterator[str]:
    """Yield one line for each distinct cause, with the names of the pairs that it excluded."""
    for cause in dict.fromkeys(left_out.values()):
        yield f"{_abridged([name for name in left_out if left_out[name] == cause])}: {cause}"


def _abridged(names: list[str]) -> str:
    return "; ".join(names[:10]) + f" and {len(names) - 10} more" * (len(names) > 10)


def _sources(given: Any) -> dict[str, Path | Table]:
    items = list(given) if isinstance(given, list | tuple) else [given]
    named: list[tuple[str, Path | Table]] = []
    for item in items:
        if isinstance(item, str | os.PathLike):
            named += [(file.name, file) for file in tables_in(user_path(item))]
        else:
            with prefix_errors("pairs", "pairs"):
                named.append(("table", table_from_arrays(item)))
    names = [name for name, _ in named]
    return {
        name + f" ({number})" * (names.count(name) > 1): source
        for number, (name, source) in enumerate(named, start=1)
    }


def _add_pairs(name: str, data: bytes | Table, layout: Layout, pairs: Pairs) -> list[str]:
    """Add one table's pairs to `pairs`, and return the warnings to issue."""
    columns = pair_columns(data, layout)
    samples = read_samples(data, columns.wanted, layout.timing)
    if not samples.groups:
        raise InputError(" ".join(["it has no samples.", *samples.caveats]))
    for car, indices in columns.cars.items():
        read = [column for i in indices if (column := samples.columns[i])]
        values = _si_columns(read, layout)
        for group, rows in samples.groups.items():
            label = ", ".join(filter(None, (name, group, car)))
            try:
                if empty := [c.name for c in read if np.isnan(c.numbers[rows]).all()]:
                    raise InputError(f"it has no values under {', '.join(empty)}.")
                lines, times = samples.lines[rows], samples.times[rows]
                pairs.found[label] = _checked_pair(lines, times, values[:, rows])
            except InputError as error:
                pairs.left_out[label] = str(error)
    return columns.caveats + samples.caveats


def _si_columns(columns: list[Series], layout: Layout) -> Array:
    """Return SI values as (column, row). Unlabelled lengths are ft if speeds are ft/s, else m."""
    speeds, lengths, given = columns[:2], columns[2:], canonical_unit(layout.units, "units")
    values = [to_si(column, SPEED_UNITS, given, "units") for column in speeds]
    stated = speeds[0].stated
    default = "ft" if (stated.unit if stated else given) == "ft/s" else "m"
    unlabelled = [column.name for column in lengths if not column.stated]
    for column in lengths:
        if unlabelled and column.stated and column.stated.unit != default:
            raise InputError(
                f"{column.name} is in {column.stated.unit}, but {unlabelled[0]} would be read in "
                f"{default}. Say its unit in the header too."
            )
        values.append(to_si(column, LENGTH_UNITS, None if column.stated else default, "units"))
    if layout.car_length is not None:
        values.append(np.full(len(values[0]), float(layout.car_length)))
    return np.array(values)


def _checked_pair(lines: Array, times: Array, values: Array) -> Pair:
    """Build and check a pair from (column, row) values, dropping rows that lack a value."""
    known = ~np.isnan(values).any(axis=0)
    if known.sum() < _MIN_SAMPLES:
        raise InputError(f"a fit needs {_MIN_SAMPLES} whole rows, and it has {known.sum()}.")
    times, where = np.round(times[known] - times[known][0], 6), checks.on_lines(lines[known])
    _check_times(times, where)
    speed, leader_speed, *distances = values[:, known]
    speeds = []
    for car, car_speed in (("follower", speed), ("leader", leader_speed)):
        with prefix_errors(f"the {car}"):
            speeds.append(checks.checked_speeds(car_speed, where))
            if problem := checks.impossible_change(times, car_speed, where):
                raise InputError(problem)
    if speed.max() < _STANDING_SPEED:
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
    if problem := checks.describe_hole(times, where):
        raise InputError(f"{problem} Split the pair there. {checks.TIME_ADVICE}")
    if times[-1] < _MIN_SECONDS:
        raise InputError(f"it lasts {times[-1]:g} s, and a fit needs {_MIN_SECONDS:g} s.")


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
        i = int(overlaps.argmax())
        raise InputError(f"{where(i)}: the cars overlap, with a gap of {pair.gap[i]:.3g} m.")
    relative_speed, seconds = pair.leader_speed - pair.speed, np.diff(pair.times)
    jumps = np.diff(pair.gap) - seconds * (relative_speed[1:] + relative_speed[:-1]) / 2
    # Allow for a relative acceleration of 1 m/s^2 that the two samples do not show.
    if (wrong := np.abs(jumps) > _MAX_GAP_JUMP + seconds**2).any():
        i = int(wrong.argmax())
        raise InputError(
            f"{where(i + 1)}: the gap jumps by {jumps[i]:+.3g} m, which the speeds do not "
            "explain. If the leader changes there, split the pair."
        )
