"""The type of every array in the package, and who may write to one."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def owned(value: Any) -> Any:
    """An unpickled array as a copy of its own. joblib hands large ones over read-only."""
    return np.array(value) if isinstance(value, np.ndarray) else value


VECTOR = 16  # The cars, or envs, that kernels work on at once.
