"""Reading leader-follower pairs from files and arrays. Unusable pairs are listed with a cause."""

import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, prefix_errors
from traffic_gym.core.limits import MAX_DRIVE_BYTES
from traffic_gym.storage.drives import checks
from traffic_gym.storage.drives.drive import canonical_unit, distinct_names, tables_in, to_si
from traffic_gym.storage.drives.frames import table_from_arrays, table_if_parquet
from traffic_gym.storage.drives.headers import LENGTH_UNITS, SPEED_UNITS
from traffic_gym.storage.drives.kinematics import (
    Assumed,
    Mismatch,
    describe,
    describe_odd_lengths,
    find_mismatch,
)
from traffic_gym.storage.drives.pair_columns import Layout, pair_columns
from traffic_gym.storage.drives.samples import Series, read_samples
from traffic_gym.storage.drives.table import Table
from traffic_gym.storage.files import read_bytes, user_path

_MIN_SECONDS = 5.0
_MIN_SAMPLES = 6
_WITH_LENGTH = 5  # Columns: two speeds, two positions and the leader's length.
_STANDING_SPEED = 0.5  # m/s
_MAX_GAP_JUMP = 4.0  # Metres: a short car, and more than a sensor's noise.
_LENGTH_NOISE = 1.0  # Metres.


class Pair(NamedTuple):
    """A follower and its leader, in s, m/s and m. Times start at 0; the gap is bumper to bumper."""

    times: Array
    speed: Array
    leader_speed: Array
    gap: Array


@dataclass
class Pairs:
    """What was read, by name. A name in `left_out` is that of a pair or of a whole table."""

    found: dict[str, Pair] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)  # The cause of each.
    mismatches: dict[str, Mismatch] = field(default_factory=dict)
    caveats: list[tuple[str, str]] = field(default_factory=list)
    leader_lengths: list[float] = field(default_factory=list)  # In m, where no header has a unit.


def read_pairs(given: Any, layout: Layout, update: Callable[[int, int], None]) -> Pairs:
    """Read and check the pairs, and warn of each doubt once, with the pairs that it concerns."""
    layout.check()
    sources, pairs = _sources(given), Pairs()
    for done, (name, source) in enumerate(sources.items()):
        update(done, len(sources))
        data = read_bytes(source, MAX_DRIVE_BYTES) if isinstance(source, Path) else source
        try:
            _add_pairs(name, table_if_parquet(data), layout, pairs)
        except InputError as error:
            if error.field == "units":  # The call is at fault, and not the file.
                raise InputError(f"{name}: {error}", error.field) from None
            pairs.left_out[name] = str(error)
    for names in _names_by_text((n, one.advice) for n, one in pairs.mismatches.items()).values():
        problem = describe([pairs.mismatches[name] for name in names])
        pairs.caveats += [(name, problem) for name in names]
    odd_lengths = None if pairs.mismatches else describe_odd_lengths(pairs.leader_lengths)
    for line in filter(None, [*describe_causes(pairs.caveats), odd_lengths]):
        warnings.warn(line, stacklevel=3)
    return pairs


def describe_causes(causes: Iterable[tuple[str, str]]) -> list[str]:
    """Turn (name, cause) items into one line for each distinct cause, which starts with names."""
    return [f"{checks.abridged(names)}: {text}" for text, names in _names_by_text(causes).items()]


def _names_by_text(items: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    names: dict[str, list[str]] = {}
    for name, text in items:
        names.setdefault(text, []).append(name)
    return names


def _sources(given: Any) -> dict[str, Path | Table]:
    items = list(given) if isinstance(given, list | tuple) else [given]
    named: list[tuple[str, Path | Table]] = []
    for item in items:
        if isinstance(item, str | os.PathLike):
            named += [(file.name, file) for file in tables_in(user_path(item))]
        else:
            with prefix_errors("pairs", "pairs"):
                named.append(("table", table_from_arrays(item)))
    names = distinct_names([name for name, _ in named])
    return {name: source for name, (_, source) in zip(names, named, strict=True)}


def _add_pairs(name: str, data: bytes | Table, layout: Layout, pairs: Pairs) -> None:
    """Add one table's pairs to `pairs`."""
    columns = pair_columns(data, layout)
    samples = read_samples(data, columns.wanted, layout.timing)
    if not samples.groups:
        raise InputError(" ".join(["it has no samples.", *samples.caveats]))
    for car, indices in columns.cars.items():
        read = [column for i in indices if (column := samples.columns[i])]
        values, assumed = _si_columns(read, layout)
        is_whole = ~np.isnan(values.sum(axis=0))
        for group, rows in samples.groups.items():
            label = ", ".join(filter(None, (name, group, car)))
            try:
                if empty := [c.name for c in read if np.isnan(c.numbers[rows]).all()]:
                    raise InputError(f"it has no values under {', '.join(empty)}.")
                times, known = samples.times[rows], is_whole[rows]
                where = checks.on_lines(samples.lines[rows][known], samples.row_word)
                if known.any() and (trimming := checks.describe_trimming(times, known, "a value")):
                    pairs.caveats.append((label, trimming))
                pair = _checked_pair(times[known], values[:, rows][:, known], where)
                mismatch = find_mismatch(*pair, assumed)
                _check_jumps(pair, where, mismatch)
            except InputError as error:
                pairs.left_out[label] = str(error)
                continue
            pairs.found[label] = pair
            if len(read) == _WITH_LENGTH and not read[-1].stated:
                pairs.leader_lengths.append(round(np.nanmedian(values[-1, rows]), 1))
            if mismatch:
                pairs.mismatches[label] = mismatch
    pairs.caveats += [(name, caveat) for caveat in columns.caveats + samples.caveats]


def _si_columns(columns: list[Series], layout: Layout) -> tuple[Array, Assumed]:
    """Return SI values as (column, row), and the units in which they were read.

    Unlabelled lengths are in ft if the speeds are in ft/s, and else in m.
    """
    speeds, lengths, given = columns[:2], columns[2:], canonical_unit(layout.units, "units")
    values = [to_si(column, SPEED_UNITS, given, "units") for column in speeds]
    speed_unit = speeds[0].stated.unit if speeds[0].stated else str(given)
    default = "ft" if speed_unit == "ft/s" else "m"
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
    length_unit = lengths[0].stated.unit if lengths[0].stated else default
    return np.array(values), Assumed(speed_unit, length_unit, layout.rate)


def _checked_pair(times: Array, values: Array, where: checks.Where) -> Pair:
    """Build and check a pair from (column, row) values, none of which is missing."""
    times = np.round(times - times[:1], 6)
    if len(times) > 1:
        advice = "If this holds several pairs, give the column of their ids as pair."
        checks.check_times(times, where, advice)
    if len(times) < _MIN_SAMPLES:
        raise InputError(f"a fit needs {_MIN_SAMPLES} whole rows, and it has {len(times)}.")
    if problem := checks.describe_hole(times, where):
        raise InputError(f"{problem} Split the pair there. {checks.TIME_ADVICE}")
    if times[-1] < _MIN_SECONDS:
        raise InputError(f"it lasts {times[-1]:g} s, and a fit needs {_MIN_SECONDS:g} s.")
    speed, leader_speed, *distances = values
    speeds = []
    for car, car_speed in (("follower", speed), ("leader", leader_speed)):
        with prefix_errors(f"the {car}"):
            speeds.append(checks.checked_speeds(car_speed, where))
            if problem := checks.impossible_change(times, car_speed, where):
                raise InputError(problem)
    if speed.max() < _STANDING_SPEED:
        raise InputError("the follower stands still throughout.")
    gap = distances[0] if len(distances) == 1 else _gap_between(*distances)
    _check_overlaps(gap, where)
    return Pair(times, speeds[0], speeds[1], gap)


def _gap_between(position: Array, leader_position: Array, length: Array) -> Array:
    if length.min() < 0 or np.ptp(length) > _LENGTH_NOISE:
        raise InputError(
            f"the leader's length runs from {length.min():.3g} to {length.max():.3g} m. A pair has "
            "one leader. leader_length names a column, and car_length gives metres."
        )
    direction = 1 if position[-1] >= position[0] else -1  # A road's mileposts may count down.
    return direction * (leader_position - position) - length


def _check_overlaps(gap: Array, where: checks.Where) -> None:
    overlaps = np.flatnonzero(gap <= 0)
    if not len(overlaps):
        return
    i = int(overlaps[0])
    neighbour = gap[i - 1] if i else gap[(gap > 0).argmax()]
    if neighbour < _LENGTH_NOISE or len(overlaps) > len(gap) / 2:
        raise InputError(f"{where(i)}: the cars overlap, with a gap of {gap[i]:.3g} m.")
    others = checks.abridged([where(later) for later in overlaps[1:]])
    raise InputError(
        f"{where(i)}: the gap is {gap[i]:.3g} m, next to one of {neighbour:.3g} m. "
        + checks.DROPOUT_ADVICE
        + f" It is also 0 or less in {others}." * bool(others)
    )


def _check_jumps(pair: Pair, where: checks.Where, mismatch: Mismatch | None) -> None:
    relative_speed, seconds = pair.leader_speed - pair.speed, np.diff(pair.times)
    jumps = np.diff(pair.gap) - seconds * (relative_speed[1:] + relative_speed[:-1]) / 2
    # Allow for a relative acceleration of 1 m/s^2 that the two samples do not show.
    if (wrong := np.abs(jumps) > _MAX_GAP_JUMP + seconds**2).any():
        i = int(wrong.argmax())
        advice = f"If the leader changes there, split the pair. {checks.DROPOUT_ADVICE}"
        if mismatch and not np.isnan(mismatch.slope):
            advice += f" Over the whole pair, {describe([mismatch])}"
        raise InputError(
            f"{where(i + 1)}: the gap jumps by {jumps[i]:+.3g} m, which the speeds do not "
            f"explain. {advice}"
        )
