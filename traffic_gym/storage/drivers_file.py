"""The file of fitted IDM drivers. `calibrate` writes it; the config field `drivers` names it."""

import math
from collections.abc import Iterable, Mapping
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

from traffic_gym.core.errors import InputError
from traffic_gym.storage.files import json_text, parse_json, read_bytes, write_files

FORMAT = 1
_METADATA_KEYS = ("pair", "fit")  # For people to read. A driver's other keys are parameters.


class DriversFile(NamedTuple):
    drivers: list[dict[str, Any]]  # Each driver's IDM parameters.
    step_seconds: float  # The longest time step of the fits, or infinity if the file gives none.
    checksum: str


def write_drivers(
    path: Path, drivers: Iterable[Mapping[str, Any]], step: float, left_out: Mapping[str, str]
) -> None:
    content = {"step_seconds": step, "drivers": list(drivers), "left_out": left_out}
    write_files({path: json_text({"format": FORMAT, **content})})


def read_drivers(path: Path) -> DriversFile:
    data = read_bytes(path)
    content = parse_json(data, path, FORMAT, ["drivers"])
    drivers, step = content["drivers"], content.get("step_seconds", math.inf)
    if not (isinstance(drivers, list) and drivers and all(isinstance(d, dict) for d in drivers)):
        raise InputError(f"{path}: drivers must be a list of at least one table of IDM values.")
    if type(step) not in (int, float) or not step > 0:
        raise InputError(f"{path}: step_seconds is {step!r}. Use a number above 0.")
    parameters = [{k: v for k, v in d.items() if k not in _METADATA_KEYS} for d in drivers]
    return DriversFile(parameters, step, sha256(data).hexdigest())
