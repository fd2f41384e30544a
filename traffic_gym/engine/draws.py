"""Drawing a task's fields at random."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from traffic_gym.core.errors import InputError, unknown
from traffic_gym.engine.config import ClosedRoadConfig, TaskConfig
from traffic_gym.engine.task import Task

_USE = "Use a range [low, high], a list of words, or { choice = [...] }."
_CHOOSE = "This field is no single number. Use a list of words, or { choice = [VALUE, ...] }."


class Draws:
    """For each field a range [low, high], or a choice among values and ranges.

    On a closed road, `density` (cars a cell) may stand in for `cars`.
    """

    def __init__(self, task: Task[Any], asked: Mapping[str, Any]) -> None:
        self._config: TaskConfig = task.config
        known = [name for name in type(task.config).model_fields if name != "horizon"]
        known += ["density"] * isinstance(task.config, ClosedRoadConfig)
        if "cars" in asked and "density" in asked:
            raise InputError("cars and density decide the same thing. Give one.")
        for name in asked:
            if name not in known:
                raise unknown("field to draw", name, known)
        self.options = {name: self._options(name, asked[name]) for name in sorted(asked)}

    def draw(self, random: np.random.Generator, config: Any = None) -> dict[str, Any]:
        """Fields to lay over `config`, which is by default the task's."""
        fields = {}
        for name, options in self.options.items():
            option = options[random.integers(len(options))]
            if self._is_range(name, option) and self._is_whole(name):
                option = int(random.integers(option[0], option[1], endpoint=True))
            elif self._is_range(name, option):
                option = float(random.uniform(*option))
            fields[name] = option
        if "density" in fields:
            config = config or self._config
            cells = fields.get("length", config.length) * config.lanes
            fields["cars"] = max(round(fields.pop("density") * cells), 1)
        return fields

    def span(self, name: str) -> tuple[float, float]:
        """The least and the most that a field can be, as `TaskConfig.number` gives it."""
        ends = [end for o in self.options[name] for end in (o if self._is_range(name, o) else [o])]
        if name != "density":
            most = {"cars": self._most_cars()} if name == "controlled" and "all" in ends else {}
            ends = [self._config.model_copy(update={**most, name: e}).number(name) for e in ends]
        return float(min(ends)), float(max(ends))

    def _most_cars(self) -> int:
        config: Any = self._config
        if "density" not in self.options:
            return int(self.span("cars")[1]) if "cars" in self.options else config.cars
        length = self.span("length")[1] if "length" in self.options else config.length
        return round(self.span("density")[1] * length * config.lanes)

    def _options(self, name: str, asked: Any) -> tuple[Any, ...]:
        if isinstance(asked, Mapping) and list(asked) == ["choice"]:
            options = asked["choice"]
        else:
            listed = isinstance(asked, tuple) and all(isinstance(o, str | bool) for o in asked)
            options = asked if listed else (asked,) if self._is_range(name, asked) else ()
        if not isinstance(options, tuple) or not options:
            use = _USE if self._is_range(name, (0, 1)) else _CHOOSE
            raise InputError(f"{name}: {asked!r} is not allowed. {use}")
        for option in options:
            for end in option if self._is_range(name, option) else (option,):
                self._check_value(name, end)
        for low, high in (option for option in options if self._is_range(name, option)):
            if not low <= high or (self._is_whole(name) and float in (type(low), type(high))):
                kind = "integers" if self._is_whole(name) else "numbers"
                raise InputError(f"{name}: [{low}, {high}] is no range. Use two {kind}, rising.")
        return options

    def _check_value(self, name: str, value: Any) -> None:
        """What drawing itself would trip over. The config checks the rest."""
        number = type(value) in (int, float)
        if name == "density" and not (number and 0 <= value <= 1):
            raise InputError(f"density: {value!r} is not allowed. Use a number from 0 to 1.")
        if (number and not abs(value) < 2**62) or (name == "length" and not number):
            raise InputError(f"{name}: {value!r} is not allowed. Use {self._allowed(name)}.")

    def _is_range(self, name: str, option: Any) -> bool:
        """Two numbers, unless the field itself holds several."""
        pair = isinstance(option, tuple) and len(option) == 2
        numbers = pair and all(type(end) in (int, float) for end in option)
        return numbers and self._allowed(name).startswith(("an integer", "a number"))

    def _is_whole(self, name: str) -> bool:
        return self._allowed(name).startswith("an integer")

    def _allowed(self, name: str) -> str:
        return "a number" if name == "density" else type(self._config).allowed(name)
