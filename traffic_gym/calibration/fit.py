"""`calibrate`: an IDM driver for each recorded pair, with in-sample and held-out errors."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from traffic_gym.calibration.replay import RANGES, Replay, best_driver
from traffic_gym.calibration.result import ERRORS, Calibration
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.core.progress import progress_bar
from traffic_gym.roads.parts.idm import CIRCLES
from traffic_gym.storage.drives.checks import describe_copies
from traffic_gym.storage.drives.frames import DataFrame
from traffic_gym.storage.drives.pair_columns import Layout
from traffic_gym.storage.drives.pairs import describe_causes, read_pairs
from traffic_gym.storage.files import PathLike

_DEFAULT_DRIVER = np.array([CIRCLES[name] for name in RANGES])
_MOST_CAUSES = 20


Source = PathLike | DataFrame | Mapping[str, Any] | Array


def calibrate(
    pairs: Source | Sequence[Source],
    *,
    speed: str | int | None = None,
    leader_speed: str | int | None = None,
    gap: str | int | None = None,
    position: str | int | None = None,
    leader_position: str | int | None = None,
    leader_length: str | int | None = None,
    car_length: float | None = None,
    time: str | int | None = None,
    rate: float | None = None,
    units: str | None = None,
    pair: str | int | None = None,
) -> Calibration:
    """Fit the roads' IDM to recorded leader-follower pairs, one driver for each pair.

    Columns are found by their usual names, or given by name or by number from 0. A pair that
    cannot be fitted is left out, with a warning that gives the cause. A pair whose gap does not
    change as its speeds say, as with wrong units, is fitted with a warning.

    Args:
        pairs: A file, a folder, a data frame, a dict of columns, a 2-D array, or a list of those.
        speed: The column of the follower's speed.
        leader_speed: The column of the leader's speed.
        gap: The column of the gap between their bumpers.
        position: In place of `gap`, the column of the follower's front along the road.
        leader_position: The column of the leader's front.
        leader_length: The column of the leader's length.
        car_length: In place of `leader_length`, every leader's length in metres.
        time: The time's column. It holds seconds, timestamps or, with a `rate`, frames.
        rate: Samples per second, for a column of frames or a table without times.
        units: "m/s", "km/h", "mph" or "ft/s", unless the header says them. They are never guessed.
            Lengths are in ft with ft/s and else in m, unless the header says otherwise.
        pair: The column of ids that tells the pairs in one table apart.

    Example:
        fit = traffic_gym.calibrate("pairs/", units="ft/s")
        fit.save("drivers.json")
        traffic_gym.evaluate("Freeway-v1", "tuned", drivers="drivers.json")
    """
    columns = speed, leader_speed, gap, position, leader_position, leader_length
    layout = Layout(*columns, car_length, time, rate, units, pair)
    with progress_bar("Reading") as update:
        read = read_pairs(pairs, layout, update)
    found, left_out = read.found, read.left_out
    if not found:
        lines = describe_causes(left_out.items()) or ["pairs: the list is empty."]
        more = [f"There are {len(lines) - _MOST_CAUSES} more causes."] * (len(lines) > _MOST_CAUSES)
        raise InputError("\n".join(["No pair can be fitted.", *lines[:_MOST_CAUSES], *more]))
    for name, cause in left_out.items():
        warnings.warn(f"{name} is left out: {cause}", stacklevel=2)
    doubts = []
    if read.mismatches:
        doubts.append(
            "Pairs whose gap disagrees with their speeds, so that their drivers and errors cannot "
            f"be trusted: {len(read.mismatches)}."
        )
    if copies := describe_copies(found):
        doubts.append(f"{copies}. Each copy counts as another driver.")
    replays, fits = [Replay.of(one) for one in found.values()], []
    # With only four parameters to fit, more BLAS threads would just wait for each other.
    with progress_bar("Fitting") as update, threadpool_limits(1):
        for replay in replays:
            fits.append(_fit(replay))
            update(len(fits), len(replays))
    drivers, errors = zip(*fits, strict=True)
    return Calibration(
        pairs=list(found),
        drivers=dict(zip(RANGES, np.transpose(drivers), strict=True)),
        **dict(zip(ERRORS, np.transpose(errors), strict=True)),
        left_out=left_out,
        _replays=replays,
        _doubts=tuple(doubts),
    )


def _fit(replay: Replay) -> tuple[Array, Array]:
    """Return the fitted driver, and its errors in the order of ERRORS."""
    first_half, second_half = replay.halves()
    driver = best_driver(replay)
    whole = replay.errors(np.column_stack([driver, _DEFAULT_DRIVER]))[0]
    held_out = second_half.errors(np.column_stack([best_driver(first_half), _DEFAULT_DRIVER]))[0]
    return driver, np.concatenate([whole, held_out])
