"""The file of fitted drivers, which `calibrate` writes and the field `drivers` reads."""

from collections.abc import Iterable, Mapping
from hashlib import sha256
from pathlib import Path
from typing import Any

from traffic_gym.core.errors import InputError
from traffic_gym.storage.files import json_text, parse_json, read_bytes, write_files

FORMAT = 1
_ABOUT_A_DRIVER = ("pair", "fit")  # For people to read. All else is a parameter.


def write_drivers(
    path: Path, drivers: Iterable[Mapping[str, Any]], left_out: Mapping[str, str]
) -> None:
    content = {"format": FORMAT, "drivers": list(drivers), "left_out": left_out}
    write_files({path: json_text(content)})


def read_drivers(path: Path) -> tuple[list[dict[str, Any]], str]:
    """Each driver's parameters, and the file's checksum."""
    data = read_bytes(path)
    drivers = parse_json(data, path, FORMAT, ["drivers"])["drivers"]
    if not (isinstance(drivers, list) and drivers and all(isinstance(d, dict) for d in drivers)):
        raise InputError(f"{path}: drivers must be a list of at least one table of IDM values.")
    parameters = [{k: v for k, v in one.items() if k not in _ABOUT_A_DRIVER} for one in drivers]
    return parameters, sha256(data).hexdigest()
