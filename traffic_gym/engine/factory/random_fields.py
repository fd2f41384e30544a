"""Domain randomisation: drawing a task's config fields at random."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from traffic_gym.core.errors import InputError, unknown
from traffic_gym.core.overlay import synonyms_of
from traffic_gym.core.table_fields import field_of
from traffic_gym.engine.task.config import PENETRATION, ClosedRoadConfig, TaskConfig
from traffic_gym.engine.task.task import Task

_NUMBER_ADVICE = "Use a range [low, high], a list of words, or { choice = [...] }."
_CHOICE_ADVICE = (
    "This field is no single number. Use a list of words, or { choice = [VALUE, ...] }."
)
Kind = dict[str, tuple[Any, ...]]  # The options of each field, on one kind of road.


class FieldSampler:
    """A distribution over fields: for each a range [low, high], or a choice of values and ranges.

    A `choice` in place of a field lists tables of fields, one for each kind of road, which are
    drawn together. In such a table, and in a table that is a field's value, a plain value is a
    constant. On a closed road, `density` may stand in for `cars`.
    """

    def __init__(self, task: Task[Any], spec: Mapping[str, Any]) -> None:
        self._config: TaskConfig = task.config
        fields = type(task.config).model_fields
        self._known = [
            name
            for name, field in fields.items()
            if name not in synonyms_of(task.config, "horizon") and not field.exclude
        ]
        self._known += ["density"] * isinstance(task.config, ClosedRoadConfig)
        shared = dict(spec)
        tables: Any = ({},)
        if "choice" in spec and "choice" not in fields:
            tables = shared.pop("choice")
            if not (
                isinstance(tables, tuple) and tables and all(isinstance(t, Mapping) for t in tables)
            ):
                raise InputError(
                    "choice: use a list of tables, each with the fields of one kind of road."
                )
        self._kinds = [self._parse_kind(shared, table) for table in tables]
        self.fields = sorted({name for kind in self._kinds for name in kind})

    @property
    def names(self) -> tuple[str, ...]:
        """The values that a policy can take as extra inputs: fields, and `FIELD.KEY` in tables."""
        options = ((name, o) for kind in self._kinds for name in kind for o in kind[name])
        keys = {f"{name}.{key}" for name, o in options if isinstance(o, Mapping) for key in o}
        return tuple(sorted({*self.fields, *keys}))

    @property
    def derived(self) -> tuple[str, ...]:
        """Further inputs that a policy can ask for by name, which follow from the drawn fields."""
        config = self._config
        has_share = isinstance(config, ClosedRoadConfig) and PENETRATION not in self._known
        varies = {"controlled", "cars", "density"}.intersection(self.fields)
        return (PENETRATION,) if has_share and varies else ()

    def draw(self, random: np.random.Generator, config: Any = None) -> dict[str, Any]:
        """Draw the fields that override `config`, which is by default the task's."""
        kind = self._kinds[random.integers(len(self._kinds)) if len(self._kinds) > 1 else 0]
        fields = {}
        for name, options in kind.items():
            option = options[random.integers(len(options))]
            if self._is_range(name, option) and self._is_integer(name):
                option = int(random.integers(option[0], option[1], endpoint=True))
            elif self._is_range(name, option):
                option = float(random.uniform(*option))
            elif isinstance(option, Mapping):
                option = {
                    k: float(random.uniform(*v)) if _is_pair(v) else v for k, v in option.items()
                }
            fields[name] = option
        if "density" in fields:
            config = config or self._config
            cells = fields.get("length", config.length) * config.lanes
            fields["cars"] = max(round(fields.pop("density") * cells), 1)
        return fields

    def span(self, name: str) -> tuple[float, float]:
        """Return the minimum and maximum of an input, as `TaskConfig.number` gives it."""
        if name in self.derived:
            return 0.0, 1.0
        numbers = [number for kind in self._kinds for number in self._extremes(kind, name)]
        return float(min(numbers)), float(max(numbers))

    def _extremes(self, kind: Kind, name: str) -> list[float]:
        field = name if name in kind else field_of(name)
        ends: list[Any] = []
        for option in kind.get(field, ()):
            if isinstance(option, Mapping):
                ends += [{k: v[i] if _is_pair(v) else v for k, v in option.items()} for i in (0, 1)]
            else:
                ends += option if self._is_range(field, option) else [option]
        if not ends or name == "density":
            return ends or [self._config.number(name)]
        if "." in field:
            if not all(type(end) in (int, float) for end in ends):
                raise InputError(f"{name} is no number, so it cannot be a context input (told).")
            return ends
        most = {"cars": self._most_cars(kind)} if name == "controlled" and "all" in ends else {}
        return [self._config.model_copy(update={**most, field: end}).number(name) for end in ends]

    def _most_cars(self, kind: Kind) -> int:
        if "density" not in kind:
            return int(max(self._extremes(kind, "cars")))
        config: Any = self._config
        density, length = (max(self._extremes(kind, name)) for name in ("density", "length"))
        return round(density * length * config.lanes)

    def _parse_kind(self, shared: Mapping[str, Any], table: Mapping[str, Any]) -> Kind:
        if twice := shared.keys() & table.keys():
            raise InputError(f"{min(twice)} is drawn both inside and outside the choice.")
        spec = dict(shared)
        for name, value in table.items():
            plain = not isinstance(value, tuple | Mapping)
            spec[name] = {"choice": (value,)} if plain else value
        if "cars" in spec and "density" in spec:
            raise InputError("cars and density decide the same thing. Give one.")
        for name in spec:
            if field_of(name) not in self._known:
                raise unknown("field to draw", name, self._known)
        return {name: self._parse_options(name, spec[name]) for name in sorted(spec)}

    def _parse_options(self, name: str, spec: Any) -> tuple[Any, ...]:
        if isinstance(spec, Mapping) and list(spec) == ["choice"]:
            options = spec["choice"]
        elif isinstance(spec, Mapping) and self._allowed(name).endswith("a table"):
            options = (spec,)
        else:
            listed = isinstance(spec, tuple) and all(isinstance(o, str | bool) for o in spec)
            options = spec if listed else (spec,) if self._is_range(name, spec) else ()
        if not isinstance(options, tuple) or not options:
            use = _NUMBER_ADVICE if self._is_range(name, (0, 1)) else _CHOICE_ADVICE
            raise InputError(f"{name}: {spec!r} is not allowed. {use}")
        for option in options:
            for end in option if self._is_range(name, option) else (option,):
                self._check_value(name, end)
        for low, high in (option for option in options if self._is_range(name, option)):
            if not low <= high or (self._is_integer(name) and float in (type(low), type(high))):
                kind = "integers" if self._is_integer(name) else "numbers"
                raise InputError(f"{name}: [{low}, {high}] is no range. Use two {kind}, rising.")
        return options

    def _check_value(self, name: str, value: Any) -> None:
        """Reject a value that would break the drawing itself. The config checks the rest."""
        number = type(value) in (int, float)
        for key, part in value.items() if isinstance(value, Mapping) else ():
            if isinstance(part, tuple) and not (
                _is_pair(part) and -(2**62) < part[0] <= part[1] < 2**62
            ):
                raise InputError(f"{name}.{key}: {part!r} is no range. Use two numbers, rising.")
        if name == "density" and not (number and 0 <= value <= 1):
            raise InputError(f"density: {value!r} is not allowed. Use a number from 0 to 1.")
        if (number and not abs(value) < 2**62) or (name == "length" and not number):
            raise InputError(f"{name}: {value!r} is not allowed. Use {self._allowed(name)}.")

    def _is_range(self, name: str, option: Any) -> bool:
        """Return whether `option` is a pair of numbers, for a field that holds a single number."""
        return _is_pair(option) and self._allowed(name).startswith(("an integer", "a number"))

    def _is_integer(self, name: str) -> bool:
        return self._allowed(name).startswith("an integer")

    def _allowed(self, name: str) -> str:
        is_field = name != "density" and "." not in name
        return type(self._config).allowed(name) if is_field else "a number"


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple) and [type(end) in (int, float) for end in value] == [True] * 2
