"""The shipped tasks, with their baselines and recipes. A road is imported on its first use."""

from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium

from traffic_gym import configs
from traffic_gym.configs.records import record_of, records
from traffic_gym.core.table_fields import field_of
from traffic_gym.engine.task.registry import Entry
from traffic_gym.envs.ids import register_entry
from traffic_gym.storage.config_file import read_config

_PRETRAINED = Path(configs.__file__).parent.with_name("baselines") / "pretrained"
TUNED = _PRETRAINED.with_name("tuned")


class Row(NamedTuple):
    """A shipped task, defined in `roads/ROAD/task.py`. Its baselines are in `baselines/roads/`."""

    name: str
    road: str
    task_class: str
    in_sumo: str | None = None  # "module:function" within `sumo/` that builds the road in SUMO.
    against_none: bool = False  # Whether `none` (no control) is the first default baseline.

    def baselines(self, task: Any) -> dict[str, Any]:
        """Return the hand-written rules, tuned rules and weight files that fit `task`, by name."""
        names = (name for name, record in records().items() if self.name in record.weights)
        trained = {n: weights_file(self.name, n) for n in names if not self.why_missing(n, task)}
        rules = self._rules.rules(task)
        return {**rules, **_tuned_rules(self.name, rules), **trained}

    def planners(self) -> dict[str, Any]:
        """Return the classes of the baselines that plan with the road's true state, by name."""
        return getattr(self._rules, "PLANNERS", {})

    def why_missing(self, baseline: str, task: Any) -> str | None:
        record = record_of(baseline)
        for field, value in record.needs.items() if self.name in record.weights else ():
            if getattr(task.config, field) != value:
                return f"{baseline} needs {field}={value!r}. {record.sentence(self.road)}."
        explain = getattr(self._rules, "why_missing", None)
        return explain(baseline, task) if explain else None

    def ceiling(self, task: Any) -> Any:
        return getattr(self._rules, "ceiling", lambda task: None)(task)

    def recipes(self, task: Any) -> tuple[Path, ...]:
        """Return the recipe files, default first.

        A recipe holds training settings. If the user has set a field that the default recipe
        randomizes, the `one-road/` recipes come first, so that training keeps the user's value.
        """
        config, default = task.config, type(task.config)()
        no_broadcast = not getattr(config, "broadcast", True)
        randomized = _randomized_fields(self.name)
        customized = any(getattr(config, name) != getattr(default, name) for name in randomized)
        folders = ["no-broadcast/"] * no_broadcast + ["one-road/"] * customized + [""]
        return tuple(file for f in folders for file in configs.recipe_files(f + self.name))

    @property
    def _rules(self) -> Any:
        return import_module(f"traffic_gym.baselines.roads.{self.road}")


_SUMO_CELL_RING = "ring.factory:lattice_ring"
_SUMO_RING = "ring.factory:ring_in_metres"
_SUMO_CONVOY = "convoy.task:convoy_in_sumo"
CATALOG = (
    Row("PaceCar", "cell_ring", "PaceCar", _SUMO_CELL_RING),
    Row("Bottleneck", "cell_ring", "Bottleneck"),
    Row("Cooperative", "cell_ring", "Cooperative"),
    Row("Motorway", "cell_motorway", "MotorwayTask"),
    Row("Platoon", "platoon", "PlatoonTask"),
    Row("OpenRoad", "open_road", "OpenRoadTask"),
    Row("Merge", "merge", "MergeTask"),
    Row("RingRoad", "ring_road", "RingRoad", _SUMO_RING),
    Row("SmallRing", "ring_road", "SmallRing", _SUMO_RING),
    Row("Convoy", "convoy", "Convoy", _SUMO_CONVOY),
    Row("Freeway", "convoy", "Freeway", _SUMO_CONVOY),
    Row("Convoy-v1", "convoy", "ConvoyV1", _SUMO_CONVOY, against_none=True),
    Row("Freeway-v1", "convoy", "FreewayV1", _SUMO_CONVOY, against_none=True),
)


def weights_file(task: str, baseline: str = "pretrained") -> Path:
    if source_task := records()[baseline].weights[task].get("of"):
        return weights_file(source_task)
    return _PRETRAINED / (f"{task}.npz" if baseline == "pretrained" else f"{task}-{baseline}.npz")


def register_shipped() -> None:
    for row in CATALOG:
        register_entry(
            Entry(row.name, f"traffic_gym.roads.{row.road}.task:{row.task_class}", shipped=row)
        )
    # SUMO runs one simulation per process and cannot be batched, so this is an env but not a task.
    gymnasium.register(
        "traffic_gym/SumoRing-v0",
        "traffic_gym.sumo.env:SumoEnv",
        order_enforce=False,
        disable_env_checker=True,
    )


def _tuned_rules(task: str, rules: dict[str, Any]) -> dict[str, Any]:
    """Return each rule that has tuned constants as `tuned-RULE`, and the best as `tuned`."""
    found: dict[str, Any] = {}
    for is_best, name, constants in _stored_constants(task):
        if name in rules:
            labels = ["tuned"] * is_best + [f"tuned-{name}"] * (name != "tuned")
            found |= dict.fromkeys(labels, rules[name].with_constants(constants))
    if found:  # If the best rule does not fit this task's config, `tuned` is the next one.
        found.setdefault("tuned", next(iter(found.values())))
    return found


@cache
def _stored_constants(task: str) -> list[tuple[bool, str, dict[str, float]]]:
    from traffic_gym.baselines.tuned_file import read_tuned

    best = TUNED / f"{task}.json"
    files = *TUNED.glob(best.name), *sorted(TUNED.glob(f"{task}.*.json"))
    stored = {file: read_tuned(file) for file in files}
    return [(file == best, tuned["rule"], tuned["constants"]) for file, tuned in stored.items()]


@cache
def _randomized_fields(task: str) -> set[str]:
    """Return the config fields that a task's default recipe draws at random."""
    drawn = read_config(configs.recipe_files(task)[0]).train.get("randomize", {})
    names = {name for table in (drawn, *drawn.get("choice", ())) for name in table} - {"choice"}
    return {"cars" if name == "density" else field_of(name) for name in names}
