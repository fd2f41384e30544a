"""Merging config fields, without importing pydantic, which would slow `import traffic_gym`."""

from collections.abc import Mapping
from typing import Any


def synonyms_of(cls: object, field: str) -> set[str]:
    """Return all the names that the config class `cls` has for `field`, including `field`."""
    synonyms = set(getattr(cls, "_synonyms", ()))
    return synonyms if field in synonyms else {field}


def merge_fields(cls: object, below: Mapping[str, Any], above: Mapping[str, Any]) -> dict[str, Any]:
    """Merge two sets of fields. A field in `above` replaces itself and its synonyms in `below`."""
    replaced = {name for field in above for name in synonyms_of(cls, field)}
    return {**{name: value for name, value in below.items() if name not in replaced}, **above}
