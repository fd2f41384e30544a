"""The manual's tables that are made from the code: `python -m docs.tools.tables` rewrites them.

A page asks for one with `<!-- table: NAME ARGUMENT -->`, and ends it with `<!-- end -->`.
A line `*Table on the site: NAME ARGUMENT*` becomes a table only when the site is built.
"""

import re
import tomllib
from collections.abc import Callable, Iterable

import gymnasium

from docs.tools import DOCS, ROOT, drives, results
from docs.tools.results import Rows
from traffic_gym import baselines
from traffic_gym.catalog import CATALOG
from traffic_gym.configs.records import of_kind, record_of, records
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.engine.task.config import TaskConfig
from traffic_gym.engine.task.registry import TASKS, env_id, name_and_version
from traffic_gym.sumo import SumoConfig
from traffic_gym.train.common.recipe import RECIPES, resolve_recipe

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]
_TABLE = re.compile(r"^(<!-- table: (.*?) -->\n).*?^(<!-- end -->)", re.M | re.S)
_ON_SITE = re.compile(r"^\*Table on the site: (.*)\*$", re.M)
_MEANINGS = tomllib.loads((DOCS / "tools/meanings.toml").read_text(encoding="utf-8"))
_FIELD_HEADING = ("Field", "Default", "Allowed", "Meaning")
_DISTURBANCES = ("sensor_noise", "sensor_delay", "compliance")
_ELSEWHERE = ("horizon", "drive_", *_DISTURBANCES)  # Fields that other pages describe.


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
    yield "`horizon`", f"{task.config.horizon:,} steps"


def observation(name: str, base: str | None = None) -> Rows:
    """Without the columns of `base`. Columns that differ only in the car or lane share a row."""
    meanings, alike = _MEANINGS["columns"][_road(name)], {}
    shown = make_task(base, {}).feature_names if base else ()
    for index, feature in enumerate(make_task(name, {}).features):
        general = re.sub(
            r"(?<=ahead)\d+", "K", re.sub(r"^(own|other|left|right)_", "LANE_", feature.name)
        )
        if feature.name not in shown:
            alike.setdefault(general, (feature, []))[1].append(str(index))
    yield "Index", "Column", "Range", "Meaning"
    for general, (feature, indices) in alike.items():
        span = f"{feature.low:g} to {feature.high:g}"
        column = general if len(indices) > 1 else feature.name
        yield ", ".join(indices), f"`{column}`", span, meanings[general]


def fields(name: str, base: str | None = None) -> Rows:
    """Without those that `base` has too."""
    shown = _fields_of(base) if base else {}
    return _field_rows(row for field, row in _fields_of(name).items() if field not in shown)


def defaults(name: str, base: str) -> Rows:
    """Of the fields that `base` has too, where they differ."""
    own, theirs = _fields_of(name), _fields_of(base)
    differing = [field for field in theirs if own[field][1] != theirs[field][1]]
    yield "Field", *(f"`{field}`" for field in differing)
    yield "Default", *(own[field][1] for field in differing)


def disturbances() -> Rows:
    return _field_rows(row for row in TaskConfig.reference() if row[0] in _DISTURBANCES)


def sumo_fields() -> Rows:
    return _field_rows(row for row in SumoConfig.reference() if row[0] not in _DISTURBANCES)


def baseline_list(name: str, only: str = "") -> Rows:
    """`only` the "rules", or only the "main" baselines, which are all the others."""
    task = make_task(name, {})
    own, same = task.baselines(), {}
    scored = [one for one in of_kind("weights", "by name") if results.is_scored(name, one)]
    for baseline in dict.fromkeys([*baselines.names(task), *scored]):
        same.setdefault(own.get(baseline, baseline), []).append(baseline)
    yield "Name", "What it is", *(measure.capitalize() for measure in results.measures(name))
    for names in same.values():
        record = record_of(names[0])
        if only in ("", "rules" if record.kind == "rule" else "main"):
            yield _names(names), record.sentence(_road(name)), *results.scores(name, names[0])


def weights() -> Rows:
    yield "Weights", "Task", "`--config configs/recipes/`", "Other options"
    for name, record in records().items():
        for task, made in record.weights.items():
            if "recipe" in made:
                options = [f"`{made['options']}`"] if "options" in made else []
                options += [f"It trains on {made['on']}"] if "on" in made else []
                options += [f"It starts from a run of `{made['start']}`"] if "start" in made else []
                options += [f"A second run goes on with `{made['then']}`"] if "then" in made else []
                yield f"`{name}`", task, f"`{made['recipe']}`", ". ".join(options)


def tasks(origin: str) -> Rows:
    """Those of the "papers", or the "others", each in its newest version."""
    yield (
        "Task",
        "What it is",
        "Source",
        "Action",
        "Seconds to train",
        "Shown room",
        "Under the ceiling",
    )
    for name, words in _MEANINGS["tasks"][origin].items():
        link = f"[{name}](tasks/{name_and_version(name)[0]}.md)"
        yield link, *words, results.seconds_to_train(name), *results.rooms_of(name)


def papers() -> Rows:
    policies = ("published", "tuned", "pretrained")
    yield "Cellular road", "Paper", "Measure", *(f"`{policy}`" for policy in policies)
    for name, (_, source, _) in _MEANINGS["tasks"]["papers"].items():
        scores = (results.scores(name, policy)[0] for policy in policies)
        yield f"[{name}](docs/tasks/{name}.md)", source, results.measures(name)[0], *scores


def algorithms() -> Rows:
    usual = {row.name: resolve_recipe(make_task(row.name, {}), {}).algorithm for row in CATALOG}
    yield "Algorithm", "What it is", "The default on"
    for name in RECIPES:
        users = ", ".join(task for task, default in usual.items() if default == name)
        yield f"`{name}`", _MEANINGS["algorithms"][name], users


def hyperparameters(whose: str) -> Rows:
    """Those of "all" algorithms, or of "some". A usual default comes before the others."""
    references = {name: {row[0]: row for row in kind.reference()} for name, kind in RECIPES.items()}
    yield "Setting", *["For"] * (whose == "some"), "Default", "Meaning"
    for setting in dict.fromkeys(name for rows in references.values() for name in rows):
        rows = {name: own[setting] for name, own in references.items() if setting in own}
        by_default: dict[str, list[str]] = {}
        for name, row in rows.items():
            by_default.setdefault(row[1], []).append(name)
        usual, *others = sorted(by_default, key=lambda default: -len(by_default[default]))
        values = [usual, *(f"{', '.join(by_default[other])}: {other}" for other in others)]
        if (len(rows) == len(RECIPES)) == (whose == "all"):
            takers = [", ".join(rows)] * (whose == "some")
            yield f"`{setting}`", *takers, "; ".join(values), next(iter(rows.values()))[3]


def own_settings() -> Rows:
    """The names of the settings that only some algorithms have, grouped by those algorithms."""
    by_takers: dict[str, list[str]] = {}
    for setting, takers, *_ in list(hyperparameters("some"))[1:]:
        by_takers.setdefault(takers, []).append(setting)
    yield "Algorithms", "Settings"
    yield from ((takers, ", ".join(settings)) for takers, settings in by_takers.items())


TABLES: dict[str, Callable[..., Rows]] = {
    "algorithms": algorithms,
    "baselines": baseline_list,
    "defaults": defaults,
    "disturbances": disturbances,
    "fields": fields,
    "hyperparameters": hyperparameters,
    "observation": observation,
    "own-settings": own_settings,
    "papers": papers,
    "spaces": spaces,
    "sumo-fields": sumo_fields,
    "tasks": tasks,
    "weights": weights,
    **results.TABLES,
    **drives.TABLES,
}


def filled(page: str) -> str:
    """A page's text, with each table that it holds made anew."""
    return _TABLE.sub(lambda match: f"{match[1]}\n{_markdown(match[2])}\n{match[3]}", page)


def on_site(page: str) -> str:
    """The same, with the tables that only the site shows, and their captions."""

    def table(match: re.Match[str]) -> str:
        return f"{_MEANINGS['captions'].get(match[1], '')}\n\n{_markdown(match[1])}"

    return _ON_SITE.sub(table, filled(page))


def _markdown(request: str) -> str:
    name, *arguments = request.split()
    heading, *rows = TABLES[name](*arguments)
    return "".join(f"| {' | '.join(row)} |\n" for row in (heading, ["---"] * len(heading), *rows))


def _fields_of(name: str) -> dict[str, list[str]]:
    rows = TASKS[name].task_class.config_class.reference(TASKS[name].defaults)
    return {row[0]: row for row in rows if not row[0].startswith(_ELSEWHERE)}


def _names(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _road(name: str) -> str:
    return next(row.road for row in CATALOG if row.name == name)


def _field_rows(rows: Iterable[list[str]]) -> Rows:
    yield _FIELD_HEADING
    for name, default, allowed, meaning in rows:
        yield f"`{name}`", default, re.sub("(an integer|a number) from ", "", allowed), meaning


def main() -> None:
    for page in PAGES:
        old = page.read_text(encoding="utf-8")
        if (new := filled(old)) != old:
            page.write_text(new, encoding="utf-8")
            print(f"Rewrote {page.relative_to(ROOT)}")


if __name__ == "__main__":
    main()
