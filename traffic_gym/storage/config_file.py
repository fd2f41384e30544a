"""Config files: TOML with an [env] table of fields and a [train] table of recipe settings."""

from typing import Any, NamedTuple

from traffic_gym.core.errors import InputError, prefix_errors, unknown
from traffic_gym.storage.files import PathLike, check_format, read_toml, user_path

FORMAT = 1


class ConfigFile(NamedTuple):
    env: dict[str, Any]
    train: dict[str, Any]


def read_config(path: PathLike) -> ConfigFile:
    """Read the `env` and `train` tables of a TOML config file.

    Example:
        gymnasium.make("traffic_gym/PaceCar-v0", **traffic_gym.read_config("my.toml").env)
    """
    content = read_toml(user_path(path))
    check_format(path, content.pop("format", FORMAT), FORMAT)
    with prefix_errors(path):
        for name, table in content.items():
            if not isinstance(table, dict):
                raise InputError(f"{name} must stand in a table: [env] or [train].")
            if name not in ConfigFile._fields:
                raise unknown("table", name, ConfigFile._fields)
    return ConfigFile(*(with_none(content.get(name, {})) for name in ConfigFile._fields))


def with_none(value: Any) -> Any:
    """Replace the text "none" with None at any depth, since TOML has no null."""
    if isinstance(value, dict):
        return {key: with_none(item) for key, item in value.items()}
    if isinstance(value, list):
        return [with_none(item) for item in value]
    return None if isinstance(value, str) and value.lower() == "none" else value
