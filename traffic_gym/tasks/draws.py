"""Drawing a task's fields at random."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from traffic_gym.core.errors import InputError, unknown
from traffic_gym.tasks.base import Task
from traffic_gym.tasks.config import ClosedRoadConfig, TaskConfig

_USE = "Use a range [low, high], a list of words, or { choice = [...] }."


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
            ends = [self._config.model_copy(update={name: end}).number(name) for end in ends]
        return float(min(ends)), float(max(ends))

    def _options(self, name: str, asked: Any) -> tuple[Any, ...]:
        if isinstance(asked, Mapping) and list(asked) == ["choice"]:
            options = asked["choice"]
        else:
            listed = isinstance(asked, tuple) and all(isinstance(o, str | bool) for o in asked)
            options = asked if listed else (asked,) if self._is_range(name, asked) else ()
        if not isinstance(options, tuple) or not options:
            raise InputError(f"{name}: {asked!r} is not allowed. {_USE}")
        for low, high in (option for option in options if self._is_range(name, option)):
            if not low <= high or (self._is_whole(name) and float in (type(low), type(high))):
                kind = "integers" if self._is_whole(name) else "numbers"
                raise InputError(f"{name}: [{low}, {high}] is no range. Use two {kind}, rising.")
        return options

    def _is_range(self, name: str, option: Any) -> bool:
        """Two numbers, unless the field itself holds several."""
        pair = isinstance(option, tuple) and len(option) == 2
        numbers = pair and all(type(end) in (int, float) for end in option)
        return numbers and self._allowed(name).startswith(("an integer", "a number"))

    def _is_whole(self, name: str) -> bool:
        return self._allowed(name).startswith("an integer")

    def _allowed(self, name: str) -> str:
        return "a number" if name == "density" else type(self._config).allowed(name)
