"""The package's array type, the SIMD width, and read-only and writable arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
VECTOR = 16  # The SIMD width: how many cars, or envs, compiled code works on at once.


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def writable_copy(value: Any) -> Any:
    """Copy `value` if it is an array: joblib unpickles large arrays as read-only memory maps."""
    return np.array(value) if isinstance(value, np.ndarray) else value
