"""The manual's tables of results, from the files that `checks` and benchmarks have stored."""

import json
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from statistics import mean
from typing import Any

from docs.tools import DOCS
from traffic_gym.catalog import CATALOG
from traffic_gym.engine.making.making import make_task
from traffic_gym.evaluation.intervals import Interval

Rows = Iterator[Sequence[str]]  # The heading comes first.

_SUITES = ("v2", "robust", "waves")  # A task's scores come from the first that has it.
_JAMMED = 5  # The first rings in SUMO.
_IN_SUMO = {
    "all": {
        "none": "No control",
        "agent": "`pretrained`",
        "tuned": "FollowerStopper, tuned for the ring",
        "expert": "PaceCar's `expert`",
        "pace": "PaceCar's `pretrained`",
    },
    "local": {
        "local": "`local`",
        "one": "FollowerStopper, one schedule",
        "pi": "PI with saturation, tuned for the ring",
    },
}


@cache
def _file(name: str) -> Any:
    return json.loads((DOCS / f"results/{name}.json").read_text(encoding="utf-8"))


def _rows(name: str) -> Any:
    return _file(f"checks/{name}")["rows"]


def _number(value: float) -> str:
    return f"{value:.{0 if abs(value) >= 100 else 1 if abs(value) >= 10 else 3}f}"


def _change(share: float) -> str:
    return f"{share:+z.1%}"


def stored_case(task: str) -> tuple[Any, Any]:
    """The results that have the task at its defaults, and that case of them."""
    others = sorted(file.stem for file in (DOCS / "results").glob("*.json"))
    for suite in map(_file, (*_SUITES, *others)):
        if task in suite["cases"]:
            return suite, suite["cases"][task]
    raise LookupError(f"No results in docs/results/ have {task}. See CONTRIBUTING.md.")


def measures(name: str) -> list[str]:
    task = make_task(name, {})
    flow = "flow, veh/h" if task.scenery.in_metres else "flow, cars per step"
    words = {"flow": [flow], "fuel": ["fuel, g/km", flow], "reward": ["reward per step"]}
    return words.get(task.headline, [task.headline.replace("_", " ")])


def scores(name: str, policy: str) -> list[str]:
    """One for each of the task's `measures`."""
    _, case = stored_case(name)
    shown = [case["headline"], *["flow"] * (case["headline"] == "fuel")]
    if policy not in case["policies"]:
        return [""] * len(shown)
    means = {metric: one["mean"] for metric, one in case["policies"][policy]["metrics"].items()}
    if "reward" in shown:
        return [_number(means["return"] / case["config"]["horizon"])]
    return [_number(means[metric]) for metric in shown]


def results() -> Rows:
    policies = ("published", "tuned", "pretrained")
    yield "Task", "Measure", *(f"`{policy}`" for policy in policies)
    for name in (row.name for row in CATALOG):
        cells = (scores(name, policy)[0] for policy in policies)
        yield f"[{name}](docs/tasks/{name}.md)", measures(name)[0], *cells


def learning() -> Rows:
    yield "Task", "`expert`", "`tuned`", "`pretrained`"
    for name in (row.name for row in CATALOG):
        rows = stored_case(name)[1]["policies"]
        gains = (rows.get(policy, {}).get("score") for policy in ("expert", "tuned", "pretrained"))
        yield f"[{name}](tasks/{name}.md)", *(_change(g["mean"]) if g else "" for g in gains)


@cache
def _rings() -> dict[str, Any]:
    rules, agents, local = (_rows(f"sumo-{part}") for part in ("rules", "agents", "local"))
    return {ring: rules[ring] | agents[ring] | local[ring] for ring in agents}


def _mean_share(policy: str, of: Callable[[list[float]], float] = mean) -> str:
    return f"{of([ring[policy]['share'] for ring in _rings().values()][:_JAMMED]):.1%}"


def sumo(metric: str, sensors: str = "") -> Rows:
    """Flows with half their interval, or a plain number for each ring and policy."""
    names = _IN_SUMO.get(sensors) or _IN_SUMO["all"] | _IN_SUMO["local"]
    limit = metric == "flow"
    yield "Ring", *names.values(), *["The limit"] * limit
    for name, ring in _rings().items():
        cells = [ring[policy][metric] for policy in names]
        if limit:
            cells = [f"{middle:.0f} ± {(high - low) / 2:.0f}" for middle, low, high in cells]
            yield name, *cells, f"{ring['limit']:.0f}"
        else:
            yield name, *(f"{cell[0] if metric == 'fuel' else cell:.0f}" for cell in cells)
    for word, of in (("mean", mean), ("lowest", min)) if limit else ():
        yield f"The first five: {word} share", *(_mean_share(policy, of) for policy in names), ""


def schedules() -> Rows:
    yield "Ring", "Schedule"
    yield from ((name, ring["schedule"]) for name, ring in _rows("sumo-rules").items())


def drives(part: str) -> Rows:
    lanes = part == "freeway"
    own = "Least TTC, s", "Jerk, m/s³"
    yield "Policy", "Fuel", "Flow", *own, *["Lane changes"] * lanes, "`pretrained`'s lead"
    for name, row in _rows(part).items():
        lead = "" if name == "pretrained" else str(Interval(*row["lead"]))
        changes = (_change(row[f"{metric} change"]) for metric in ("fuel", "flow"))
        own = f"{row['median ttc']:.1f}", f"{row['controlled_jerk']:.2f}"
        counts = *own, *[f"{row['lane_changes']:.3f}"] * lanes
        yield "No control" if name == "none" else f"`{name}`", *changes, *counts, lead


def other_drives() -> Rows:
    yield "Set-up", "Policy", "Fuel", "Flow", "Fuel on the worst drive"
    for part, words in {
        "convoy-calm": "Convoy, on the two calm drives",
        "convoy-long": "Convoy with 200 cars, 8 controlled and steps of 0.1 s",
    }.items():
        for name in ("tuned-acc", "tuned-bilateral", "pretrained"):
            row = _rows(part)[name]
            changes = (row[f"{what} change"] for what in ("fuel", "flow", "worst fuel"))
            yield words, f"`{name}`", *map(_change, changes)


def drives_in_sumo() -> Rows:
    yield "Task", "Policy", "Fuel, g/km", "By SUMO's model", "Flow", "Lane changes", "Collisions"
    for task in ("Convoy", "Freeway"):
        for name, row in _rows(f"{task.lower()}-sumo").items():
            numbers = (_number(row[metric]) for metric in ("fuel", "sumo_fuel", "flow"))
            label = "No control" if name == "none" else f"`{name}`"
            yield task, label, *numbers, f"{row['lane_changes']:.3f}", f"{row['collisions']:g}"


def headlines() -> Rows:
    yield "Test", "Best tuned rule", "Our agent"
    for words, part in (("one lane", "convoy"), ("three lanes", "freeway")):
        rows = _rows(part)
        best = min((n for n in rows if n.startswith("tuned")), key=lambda n: rows[n]["fuel change"])
        saved = (f"{-rows[name]['fuel change']:.1%}" for name in (best, "pretrained"))
        yield f"[Fuel saved behind recorded drives, {words}](docs/drives.md#results)", *saved
    link = "(docs/sumo.md#results)"
    yield (
        f"[Share of the flow limit, jammed SUMO rings]{link}",
        *map(_mean_share, ("tuned", "agent")),
    )
    best = max(map(_mean_share, ("one", "pi")))
    yield f"[The same, with a car's own sensors]{link}", best, _mean_share("local")


def drawn(part: str) -> Rows:
    yield "Rings", "How many", "Mean", "Lowest", "Highest"
    for name, row in _rows(f"agents-{part}").items():
        yield name, str(row["rings"]), *(_change(row[k]) for k in ("mean", "lowest", "highest"))


def lengths() -> Rows:
    rows = {f"`{name}`": row for name, row in _rows("agents-lengths").items()}
    rows["`generalist`, in SUMO"] = _rows("agents-lengths-in-sumo")["generalist"]
    yield "Policy", *(f"{length} m" for length in rows["`published`"]), "Mean"
    for name, row in rows.items():
        yield name, *(f"{share:.1%}" for share in (*row.values(), mean(row.values())))


def robust() -> Rows:
    policies = ("published", "expert", "tuned", "pretrained", "robust")
    yield "Task, metric and road", *(f"`{policy}`" for policy in policies)
    for name, row in _rows("agents-robust").items():
        yield name, *(_number(row[policy]) if policy in row else "" for policy in policies)


def generalists() -> Rows:
    yield "Task and policy", "Mean flow", "Worst ring"
    for name, row in _rows("agents-generalists").items():
        yield name, _number(row["mean"]), _number(row["worst"])


def coverage(over: str) -> Rows:
    def cell(covered: float, given: float) -> str:
        return f"{covered:.0%}" + f" (given in {given:.0%})" * (given < 0.995)

    rows = _rows(f"coverage-{over}")
    yield "Interval", *next(iter(rows.values()))
    yield from ((name, *(cell(*pair) for pair in row.values())) for name, row in rows.items())


def stored(name: str) -> Rows:
    """A table that was stored as it is shown."""
    yield from _rows(name)


def model() -> Rows:
    differences = [ring["difference"] for ring in _rows("sumo-model").values()]
    yield "Rings", "Mean difference in flow", "Largest difference"
    yield str(len(differences)), f"{mean(differences):.1%}", f"{max(differences):.1%}"


def speed() -> Rows:
    seconds = dict(_rows("speed-training"))
    yield from ((*row, seconds[row[0]]) for row in _rows("speed-tasks"))


TABLES: dict[str, Callable[..., Rows]] = {
    table.__name__.replace("_", "-"): table
    for table in (
        *(results, headlines, learning, sumo, schedules, drawn, lengths, robust),
        *(drives, other_drives, drives_in_sumo, generalists, coverage, stored, model, speed),
    )
}
