"""Laying fields over others. `import traffic_gym` needs this, and must not wait for pydantic."""

from collections.abc import Mapping
from typing import Any


def names_for(kind: object, field: str) -> set[str]:
    """All the names that a config has for one field."""
    same = set(getattr(kind, "_synonyms", ()))
    return same if field in same else {field}


def overlaid(kind: object, below: Mapping[str, Any], above: Mapping[str, Any]) -> dict[str, Any]:
    """The fields `above` laid over those `below`, where a config may have two names for one."""
    replaced = {name for field in above for name in names_for(kind, field)}
    return {**{name: value for name, value in below.items() if name not in replaced}, **above}
