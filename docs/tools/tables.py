"""The manual's tables that are made from the code: `python -m docs.tools.tables` rewrites them.

A page asks for one with `<!-- table: NAME ARGUMENT -->`, and ends it with `<!-- end -->`.
"""

import re
import tomllib
from collections.abc import Callable, Iterable

import gymnasium

from docs.tools import DOCS, ROOT, results
from docs.tools.results import Rows
from traffic_gym import baselines
from traffic_gym.catalog import CATALOG
from traffic_gym.configs.records import record_of, records
from traffic_gym.engine.making.making import make_task
from traffic_gym.engine.task.config import TaskConfig
from traffic_gym.engine.task.registry import TASKS, env_id
from traffic_gym.sumo import SumoConfig
from traffic_gym.train.common.recipe import RECIPES, resolve_recipe

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]
_TABLE = re.compile(r"^(<!-- table: (.*?) -->\n).*?^(<!-- end -->)", re.M | re.S)
_MEANINGS = tomllib.loads((DOCS / "tools/meanings.toml").read_text(encoding="utf-8"))
_FIELD_HEADING = ("Field", "Default", "Allowed", "Meaning")
_DISTURBANCES = ("sensor_noise", "sensor_delay", "compliance")


def spaces(name: str) -> Rows:
    env = gymnasium.make(env_id(name))
    action, task = env.action_space, make_task(name, {})
    if isinstance(action, gymnasium.spaces.MultiDiscrete):
        action_text = f"MultiDiscrete([{action.nvec[0]}] * {len(action.nvec)})"
    else:
        action_text = str(action)
    yield "Gymnasium id", f"`{env_id(name)}`"
    yield "Action space", f"`{action_text}`"
    yield "Observation space", f"`{env.observation_space}`"
    yield "`info`", _names(metric.name for metric in task.metrics)
    yield "Trained by default with", f"`{resolve_recipe(task, {}).algorithm}`"


def observation(name: str) -> Rows:
    """Columns that differ only in the car or the lane share a row."""
    meanings, alike = _MEANINGS["columns"][_road(name)], {}
    for index, feature in enumerate(make_task(name, {}).features):
        general = re.sub(
            r"(?<=ahead)\d+", "K", re.sub(r"^(own|other|left|right)_", "LANE_", feature.name)
        )
        alike.setdefault(general, (feature, []))[1].append(str(index))
    yield "Index", "Column", "Range", "Meaning"
    for general, (feature, indices) in alike.items():
        span = f"{feature.low:g} to {feature.high:g}"
        column = general if len(indices) > 1 else feature.name
        yield ", ".join(indices), f"`{column}`", span, meanings[general]


def fields(name: str, older: str | None = None) -> Rows:
    """Without those that the `older` version has alike."""
    rows = TASKS[name].task_class.config_class.reference(TASKS[name].defaults)
    shown = TASKS[older].task_class.config_class.reference() if older else []
    rows = [row for row in rows if row not in shown]
    return _field_rows(row for row in rows if row[0] not in _DISTURBANCES)


def disturbances() -> Rows:
    return _field_rows(row for row in TaskConfig.reference() if row[0] in _DISTURBANCES)


def sumo_fields() -> Rows:
    return _field_rows(SumoConfig.reference())


def baseline_list(name: str) -> Rows:
    task = make_task(name, {})
    own, same = task.baselines(), {}
    for baseline in baselines.names(task):
        same.setdefault(own.get(baseline, baseline), []).append(baseline)
    yield "Name", "What it is", *(measure.capitalize() for measure in results.measures(name))
    for names in same.values():
        meaning = record_of(names[0]).sentence(_road(name))
        yield _names(names), meaning, *results.scores(name, names[0])


def weights() -> Rows:
    yield "Weights", "Task", "`--config configs/recipes/`", "Other options"
    for name, record in records().items():
        for task, made in record.weights.items():
            if "recipe" in made:
                options = [f"`{made['options']}`"] if "options" in made else []
                options += [f"It starts from a run of `{made['start']}`"] if "start" in made else []
                options += [f"A second run goes on with `{made['then']}`"] if "then" in made else []
                yield f"`{name}`", task, f"`{made['recipe']}`", ". ".join(options)


def tasks() -> Rows:
    yield "Task", "The job", "Controlled cars"
    for row in CATALOG:
        task = make_task(row.name, {})
        count = f"up to {task.agents}" if "filled" in task.feature_names else str(task.agents)
        yield f"[{row.name}](tasks/{row.name}.md)", task.entry.summary, count


def algorithms() -> Rows:
    defaults = {row.name: resolve_recipe(make_task(row.name, {}), {}).algorithm for row in CATALOG}
    yield "Algorithm", "What it is", "The default on"
    for name in RECIPES:
        users = ", ".join(task for task, default in defaults.items() if default == name)
        yield f"`{name}`", _MEANINGS["algorithms"][name], users


def hyperparameters() -> Rows:
    """A setting's usual default comes first, then those of the algorithms that differ."""
    references = {name: {row[0]: row for row in kind.reference()} for name, kind in RECIPES.items()}
    yield "Setting", "For", "Default", "Meaning"
    for setting in dict.fromkeys(name for rows in references.values() for name in rows):
        rows = {name: own[setting] for name, own in references.items() if setting in own}
        by_default: dict[str, list[str]] = {}
        for name, row in rows.items():
            by_default.setdefault(row[1], []).append(name)
        usual, *others = sorted(by_default, key=lambda default: -len(by_default[default]))
        defaults = [usual, *(f"{', '.join(by_default[other])}: {other}" for other in others)]
        takers = "all" if len(rows) == len(RECIPES) else ", ".join(rows)
        yield f"`{setting}`", takers, "; ".join(defaults), next(iter(rows.values()))[3]


TABLES: dict[str, Callable[..., Rows]] = {
    "algorithms": algorithms,
    "baselines": baseline_list,
    "disturbances": disturbances,
    "fields": fields,
    "hyperparameters": hyperparameters,
    "observation": observation,
    "spaces": spaces,
    "sumo-fields": sumo_fields,
    "tasks": tasks,
    "weights": weights,
    **results.TABLES,
}


def filled(page: str) -> str:
    """A page's text, with each table that it asks for made anew."""

    def table(match: re.Match[str]) -> str:
        name, *arguments = match[2].split()
        heading, *rows = TABLES[name](*arguments)
        lines = (f"| {' | '.join(row)} |\n" for row in (heading, ["---"] * len(heading), *rows))
        return f"{match[1]}\n{''.join(lines)}\n{match[3]}"

    return _TABLE.sub(table, page)


def _names(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _road(name: str) -> str:
    return next(row.road for row in CATALOG if row.name == name)


def _field_rows(rows: Iterable[list[str]]) -> Rows:
    yield _FIELD_HEADING
    for name, default, allowed, meaning in rows:
        yield f"`{name}`", default, allowed, meaning


def main() -> None:
    for page in PAGES:
        old = page.read_text(encoding="utf-8")
        if (new := filled(old)) != old:
            page.write_text(new, encoding="utf-8")
            print(f"Rewrote {page.relative_to(ROOT)}")


if __name__ == "__main__":
    main()
