"""Config fields that hold a table (a dict), and dotted names that set one entry: `drivers.tau`."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

from traffic_gym.core.errors import refused


class Table(NamedTuple):
    """The declaration of a table field, which a config class lists in `_tables`."""

    defaults: Mapping[str, Any]  # Values for the entries that a table leaves out.
    presets: Mapping[str, Mapping[str, Any]]  # Ready-made tables that a user can choose by name.


class TableResetsEntries(UserWarning):
    """A whole table was given where one entry may have been meant."""


def field_of(name: str) -> str:
    return name.partition(".")[0]


def is_stored_file(value: Any) -> bool:
    """Whether `value` is a file reference, which a config stores as a table with a checksum."""
    return isinstance(value, Mapping) and "sha256" in value


def expand_dotted_fields(cls: Any, fields: Mapping[str, Any]) -> dict[str, Any]:
    """Return `fields` with each dotted name merged into its field's given or default table."""
    known = getattr(cls, "model_fields", {})
    dotted = [name for name in fields if "." in str(name) and field_of(name) in known]
    expanded = {name: value for name, value in fields.items() if name not in dotted}
    for name in dotted:
        field, _, entry = name.partition(".")
        value = expanded.get(field, known[field].get_default(call_default_factory=True))
        if (table := _as_table(cls, field, value)) is None:
            presets = ", ".join(_declaration(cls, field).presets)
            advice = f" Also set {field} to a table, or to one of {presets}." * bool(presets)
            raise refused(field, f"it is {value!r}, which has no entry {entry} to set.{advice}")
        expanded[field] = {**table, entry: fields[name]}
    return expanded


def warn_of_reset_entries(cls: Any, below: Mapping[str, Any], given: Mapping[str, Any]) -> None:
    """Warn if a table in `given` omits entries, and so resets their earlier values in `below`."""
    for field, table in getattr(cls, "_tables", {}).items():
        old = _as_table(cls, field, below.get(field, cls.model_fields[field].default))
        if old is None or not isinstance(new := given.get(field), Mapping) or is_stored_file(new):
            continue
        changes = [
            f"{entry} from {value} to {table.defaults.get(entry, 'its default')}"
            for entry, value in old.items()
            if entry not in new and f"{field}.{entry}" not in given
            if value != table.defaults.get(entry)
        ]
        if changes:
            dotted = f"{field}.{next(iter(new), 'NAME')}"
            warnings.warn(
                f"{field}: a table replaces the whole field, so this one also changes "
                f"{', '.join(changes)}. To change one entry, set {dotted} (in a TOML file, with "
                f'quotes: "{dotted}"). If you mean the defaults, give them in the table.',
                TableResetsEntries,
                stacklevel=1,
            )


def _declaration(cls: Any, field: str) -> Table:
    return getattr(cls, "_tables", {}).get(field, Table({}, {}))


def _as_table(cls: Any, field: str, value: Any) -> Mapping[str, Any] | None:
    if isinstance(value, str):
        return _declaration(cls, field).presets.get(value.lower())
    return value if isinstance(value, Mapping) and not is_stored_file(value) else None
