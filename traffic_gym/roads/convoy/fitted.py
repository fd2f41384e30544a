"""The value of the field `drivers` that names a file from `calibrate`."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.roads.convoy.checksummed import Checksummed
from traffic_gym.roads.convoy.config import CIRCLES
from traffic_gym.roads.parts.idm import check_drivers
from traffic_gym.storage.drivers_file import read_drivers

_FINE_STEP = 0.1  # Seconds. A shorter one changes little.


class FittedDrivers(Checksummed):
    """`values` is (driver, parameter), in the order of CIRCLES."""

    def __init__(self, values: Array, step: float, source: str, checksum: str) -> None:
        self.values, self.step, self.source, self.checksum = values, step, source, checksum

    @property
    def title(self) -> str:
        return f"the fitted drivers of {Path(self.source).name}"

    def warn_of_a_long_step(self, step: float) -> None:
        if step > 1.01 * (advised := max(self.step, _FINE_STEP)):
            warnings.warn(
                f"drivers: they were fitted at steps of {self.step:g} s, but step_seconds is "
                f"{step:g}. A longer step acts as a reaction time, and overstates the humans' "
                f"jerk and so a controller's gain in return. Set step_seconds={advised:g}.",
                stacklevel=1,
            )


def fitted_in(source: str | os.PathLike[str]) -> FittedDrivers:
    path = Path(source).expanduser()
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


def fitted_as_stored(stored: Mapping[str, Any]) -> FittedDrivers:
    if set(stored) != {"source", "sha256"} or not isinstance(stored["source"], str):
        raise InputError(f"{dict(stored)} is not allowed. Use the file's path.")
    drivers = fitted_in(stored["source"])
    drivers.warn_if_changed("drivers", stored["sha256"])
    return drivers
