"""Frozen, typed settings whose errors name the field and what it allows."""

from collections.abc import Mapping
from functools import cache
from inspect import cleandoc
from typing import Annotated, Any, Self, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from traffic_gym.core.errors import InputError, refused, unknown
from traffic_gym.core.table_fields import expand_dotted_fields

Probability = Annotated[float, Field(ge=0, le=1)]


class Settings(BaseModel):
    """Base of every config and recipe. A field's docstring is its line in the manual."""

    model_config = ConfigDict(
        frozen=True,
        strict=True,
        extra="forbid",
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _normalize(cls, fields: Any) -> Any:
        expanded = expand_dotted_fields(cls, fields)
        return {name: cls._canonical_case(name, plain(value)) for name, value in expanded.items()}

    @classmethod
    def _canonical_case(cls, name: str, value: Any) -> Any:
        """Return a string choice in the letter case that its field declares."""
        if not isinstance(value, str) or name not in cls.model_fields:
            return value
        choices = _literal_strings(cls.model_fields[name].annotation)
        return next((choice for choice in choices if choice.lower() == value.lower()), value)

    @classmethod
    def parse(cls, fields: Mapping[str, Any]) -> Self:
        """Validate `fields`, and raise InputError for the first invalid field."""
        try:
            return cls.model_validate(dict(fields))
        except ValidationError as error:
            problem = error.errors()[0]
        if not problem["loc"]:
            cause = problem["ctx"]["error"]
            raise InputError(str(cause), getattr(cause, "field", None))
        name = str(problem["loc"][0])
        if name not in cls.model_fields:
            raise unknown("field", name, cls.model_fields)
        if problem["type"] == "value_error":  # A validator of one field gave its own reason.
            raise refused(name, str(problem["ctx"]["error"]))
        fields = expand_dotted_fields(cls, fields)
        found = f"{fields[name]!r} is not allowed" if name in fields else "this field is missing"
        raise refused(name, f"{found}. Use {cls.allowed(name)}.")

    @classmethod
    @cache
    def allowed(cls, name: str) -> str:
        """Describe in words the values that a field accepts."""
        return _describe_schema(cls.model_json_schema()["properties"][name])

    @classmethod
    def meaning(cls, name: str) -> str:
        # A subclass that only changes a default leaves the description to its parent.
        inherited = (getattr(parent, "model_fields", {}).get(name) for parent in cls.__mro__[:-2])
        return next((field.description for field in inherited if field and field.description), "")

    @classmethod
    def reference(cls, defaults: Mapping[str, Any] | None = None) -> list[list[str]]:
        """Return a row for each field: its name, default, allowed values and meaning."""
        rows = []
        for name, field in cls.model_fields.items():
            default = "" if field.is_required() else repr((defaults or {}).get(name, field.default))
            rows.append([name, default, cls.allowed(name), cls.meaning(name)])
        return rows

    @classmethod
    def explained(cls, values: Mapping[str, Any]) -> str:
        lines = (f"    {name} = {value!r}: {cls.meaning(name)}" for name, value in values.items())
        return "\n".join(["Fields:", *lines])

    @classmethod
    def __pydantic_init_subclass__(cls, **keywords: Any) -> None:
        defaults = {name: field.default for name, field in cls.model_fields.items()}
        cls.__doc__ = f"{cleandoc(cls.__doc__ or '')}\n\n{cls.explained(defaults)}".strip()


def plain(value: Any) -> Any:
    """Convert NumPy values to Python values, and lists to immutable tuples, at any depth."""
    if isinstance(value, np.generic | np.ndarray):
        kind = value.dtype.kind  # Times in nanoseconds would come out as plain integers.
        value = (value.astype(f"{kind}8[us]") if kind in "Mm" else value).tolist()
    if isinstance(value, Mapping):
        return {plain(key): plain(item) for key, item in value.items()}
    return tuple(map(plain, value)) if isinstance(value, list | tuple | range) else value


def _literal_strings(annotation: Any) -> list[str]:
    if isinstance(annotation, str):
        return [annotation]
    return [word for part in get_args(annotation) for word in _literal_strings(part)]


def _describe_schema(schema: dict[str, Any]) -> str:
    if "words" in schema:  # The field's type brings its own description.
        return schema["words"]
    if "anyOf" in schema:
        return ", or ".join(map(_describe_schema, schema["anyOf"]))
    if "const" in schema or "enum" in schema:
        return " or ".join(map(repr, schema.get("enum") or [schema["const"]]))
    kind = schema.get("type")
    if kind == "array":
        if "prefixItems" in schema:
            return f"a pair, each {_describe_schema(schema['prefixItems'][0])}"
        most = f" of 1 to {schema['maxItems']}" if {"minItems", "maxItems"} <= set(schema) else ""
        return f"a list{most}, each {_describe_schema(schema['items'])}"
    if kind not in ("integer", "number"):
        words = {"boolean": "true or false", "null": "None", "string": "text"}
        return words.get(str(kind), "a table")
    bounds = {"minimum": "from", "exclusiveMinimum": "above", "maximum": "to"}
    bounds["exclusiveMaximum"] = "to below"
    span = [f"{word} {schema[key]:,.10g}" for key, word in bounds.items() if key in schema]
    whole = "an even integer" if schema.get("multipleOf") == 2 else "an integer"
    return " ".join([whole if kind == "integer" else "a number", *span])
