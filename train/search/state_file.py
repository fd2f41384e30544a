"""A search's state, as a file of a checkpoint."""

import io
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.storage.files import Files


def read_arrays(saved: Files, name: str) -> dict[str, Array]:
    """What `array_file` wrote, or nothing in a new run."""
    if name not in saved:
        return {}
    with np.load(io.BytesIO(saved[name]), allow_pickle=False) as state:
        return dict(state)


def array_file(**arrays: Any) -> bytes:
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()
