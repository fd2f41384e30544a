"""The largest input sizes that are accepted. Within them, no 32-bit state overflows."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

from traffic_gym.core.errors import InputError, refused

MAX_LENGTH = 100_000_000  # Of a road, in cells.
MAX_CARS = 10_000_000
MAX_STEPS = 1_000_000_000
MAX_ENVS = 10_000_000
MAX_THREADS = 256
MAX_DELAY = 1000  # Of the sensors, in steps.
MAX_POINTS = 100_000  # Values in a sweep, or combinations of values in a grid.
MAX_BATCH_BYTES = 8 * 2**30
MAX_TRACE_BYTES = 2 * 2**30
MAX_ANIMATION_BYTES = 2**30
MAX_REPLAY_BYTES = 2**28
MAX_CONFIG_BYTES = 2**20
MAX_DRIVE_BYTES = 2**28
MAX_FILE_BYTES = 2**30


def check_size(what: str, size: int, limit: int, advice: str = "") -> None:
    """Raise InputError if `size` exceeds `limit`. Both are in bytes."""
    if size > limit:
        raise InputError(
            f"{what} takes {size / 2**20:,.1f} MiB; the limit is {limit / 2**20:,.0f} MiB. "
            f"{advice}".strip()
        )


def check_points(name: str, count: int) -> None:
    if count > MAX_POINTS:
        raise refused(name, f"that makes {count:,} points; the limit is {MAX_POINTS:,}.")


def limited_list(name: str, values: Iterable[Any]) -> list[Any]:
    """Return `values` as a list, refusing more than MAX_POINTS without consuming the rest."""
    listed = list(islice(values, MAX_POINTS + 1))
    if len(listed) > MAX_POINTS:
        raise refused(name, f"that makes too many points; the limit is {MAX_POINTS:,}.")
    return listed
