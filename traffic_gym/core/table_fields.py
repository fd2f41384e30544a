"""Fields that hold a table, and dotted fields such as `drivers.tau`, which set one entry."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

from traffic_gym.core.errors import refused


class Table(NamedTuple):
    """What a config says of such a field, in its `_tables`."""

    defaults: Mapping[str, Any]  # Of the entries that a table leaves out.
    presets: Mapping[str, Mapping[str, Any]]  # The words that stand for a table.


class TableResetsEntries(UserWarning):
    """A whole table was given where one entry may have been meant."""


def field_of(name: str) -> str:
    return name.partition(".")[0]


def is_stored_file(value: Any) -> bool:
    """A config stores a field that names a file as a table with the file's checksum."""
    return isinstance(value, Mapping) and "sha256" in value


def with_entries_set(kind: Any, fields: Mapping[str, Any]) -> dict[str, Any]:
    """`fields`, with each dotted one put into its field's table, or into the default one."""
    known = getattr(kind, "model_fields", {})
    dotted = [name for name in fields if "." in str(name) and field_of(name) in known]
    whole = {name: value for name, value in fields.items() if name not in dotted}
    for name in dotted:
        field, _, entry = name.partition(".")
        value = whole.get(field, known[field].get_default(call_default_factory=True))
        if (table := _as_table(kind, field, value)) is None:
            presets = ", ".join(_declared(kind, field).presets)
            advice = f" Also set {field} to a table, or to one of {presets}." * bool(presets)
            raise refused(field, f"it is {value!r}, which has no entry {entry} to set.{advice}")
        whole[field] = {**table, entry: fields[name]}
    return whole


def warn_of_reset_entries(kind: Any, below: Mapping[str, Any], given: Mapping[str, Any]) -> None:
    """Where the defaults of a `given` table change what the fields `below` had."""
    for field, table in getattr(kind, "_tables", {}).items():
        old = _as_table(kind, field, below.get(field, kind.model_fields[field].default))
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


def _declared(kind: Any, field: str) -> Table:
    return getattr(kind, "_tables", {}).get(field, Table({}, {}))


def _as_table(kind: Any, field: str, value: Any) -> Mapping[str, Any] | None:
    if isinstance(value, str):
        return _declared(kind, field).presets.get(value.lower())
    return value if isinstance(value, Mapping) and not is_stored_file(value) else None
