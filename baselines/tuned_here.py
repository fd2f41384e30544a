"""The baseline `tuned-here`: the best rule, with constants tuned for the very same fields.

The files in tuned/teams/ hold those constants. They are part of the frozen suite `teams`, so none
of them may change.
"""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from traffic_gym.baselines.tuned_file import read_tuned
from traffic_gym.baselines.tuned_rule import OTHER_RULE, TunedRule
from traffic_gym.core.errors import InputError
from traffic_gym.engine.factory.tasks import make_task, stored_fields
from traffic_gym.engine.task.registry import env_id
from traffic_gym.engine.task.task import Task

TUNED_HERE = "tuned-here"
_FOLDER = Path(__file__).parent / "tuned" / "teams"


class TunedHere(TunedRule):
    """The stored rule for the task's fields. It refuses fields for which none was tuned."""

    def __init__(self, task: Task[Any]) -> None:
        super().__init__(task, TUNED_HERE, {}, {})

    def _fit(self, task: Task[Any]) -> None:
        stored, fields = stored_rules(env_id(task.name)), stored_fields(task)
        found = next((one for one in stored if is_same_road(one["config"], fields)), None)
        if found is None:
            each = (describe_fields(task.name, one["config"]) or "the defaults" for one in stored)
            known = "; ".join(each)
            raise InputError(
                f"{TUNED_HERE} has no constants for these fields of {task.name}."
                + f" It has them for: {known}." * bool(known)
                + " Tune a rule with `tune`.",
                OTHER_RULE,
            )
        self._rule, self.constants, self._about = found["rule"], dict(found["constants"]), found
        super()._fit(task)


@cache
def stored_rules(env: str) -> list[dict[str, Any]]:
    """Return the content of each stored rule's file for the task with the id `env`."""
    return [stored for stored in _all_stored_rules() if stored["env"] == env]


@cache
def _all_stored_rules() -> list[dict[str, Any]]:
    return [read_tuned(file) for file in sorted(_FOLDER.glob("*.json"))]


def is_same_road(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Whether two stored configs of a task are equal, except perhaps in an episode's length."""

    def road(config: Mapping[str, Any]) -> dict[str, Any]:
        counted = {"controlled": config.get("cars")} if config.get("controlled") == "all" else {}
        return {**config, **counted, "horizon": None}

    return road(one) == road(other)


def describe_fields(task: str, config: Mapping[str, Any]) -> str:
    """Return the fields of a stored config that differ from the task's defaults, as text."""
    usual = stored_fields(make_task(task, {}))
    changed = {name: value for name, value in config.items() if value != usual.get(name)}
    # A table, such as a recorded drive, is too long to show.
    return " ".join(f"{n}={'...' if isinstance(v, Mapping) else v}" for n, v in changed.items())
