"""The manual's tables of results, from the files that `checks` and benchmarks have stored."""

import json
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from statistics import mean
from typing import Any

from docs.tools import DOCS
from traffic_gym.benchmark.leaderboard import ROOM_HEADER, room_rows
from traffic_gym.configs.records import record_of
from traffic_gym.engine.factory.tasks import make_task

Rows = Iterator[Sequence[str]]  # The heading comes first.

SUITES = ("waves-v2", "v2", "waves", "robust", "v1", "teams")  # A task's scores are the first's.
CEILINGS = ("foresight",)  # Suites that add a ceiling to a frozen suite's task.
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


def rows_of(name: str) -> Any:
    return _file(f"checks/{name}")["rows"]


def number(value: float) -> str:
    return f"{value:.{0 if abs(value) >= 100 else 1 if abs(value) >= 10 else 3}f}"


def change(share: float) -> str:
    return f"{share:+z.1%}"


def by_name(*tables: Callable[..., Rows]) -> dict[str, Callable[..., Rows]]:
    return {table.__name__.replace("_", "-"): table for table in tables}


def stored_case(task: str) -> tuple[Any, Any]:
    """The results that have the task at its defaults, and that case of them."""
    others = sorted(file.stem for file in (DOCS / "results").glob("*.json"))
    for suite in map(_file, (*SUITES, *others)):
        if task in suite["cases"]:
            return suite, suite["cases"][task]
    raise LookupError(f"No results in docs/results/ have {task}. See CONTRIBUTING.md.")


def _case_of(task: str, policy: str) -> Any:
    """For weights that need other fields, the case with those, which has the same episodes."""
    (suite, case), needs = stored_case(task), record_of(policy).needs
    name = " ".join([task, *(f"{field}={value}" for field, value in needs.items())])
    return suite["cases"].get(name, case)


def is_scored(task: str, policy: str) -> bool:
    return policy in _case_of(task, policy)["policies"]


def measures(name: str) -> list[str]:
    task = make_task(name, {})
    flow = "flow, veh/h" if task.scenery.in_metres else "flow, cars per step"
    words = {"flow": [flow], "fuel": ["fuel, g/km", flow], "reward": ["reward per step"]}
    return words.get(task.headline, [task.headline.replace("_", " ")])


def scores(name: str, policy: str) -> list[str]:
    """One for each of the task's `measures`, or dashes if the task's suite lacks the policy.

    Another suite's score is no substitute: its other episodes could change the order of the rows.
    """
    case = _case_of(name, policy)
    shown = [case["headline"], *["flow"] * (case["headline"] == "fuel")]
    if policy not in case["policies"]:
        return ["-"] * len(shown)
    means = {metric: one["mean"] for metric, one in case["policies"][policy]["metrics"].items()}
    if "reward" in shown:
        return [number(means["return"] / case["config"]["horizon"])]
    return [number(means[metric]) for metric in shown]


@cache
def _room_rows() -> list[list[str]]:
    """`teams` comes first, since its rules are the strongest."""
    return room_rows([_file(name) for name in ("teams", SUITES[0], *CEILINGS, *SUITES[1:-1])])


def room() -> Rows:
    """Without the last column, which names each ceiling."""
    yield from (row[:-1] for row in (ROOM_HEADER, *_room_rows()))


def rooms_of(task: str) -> tuple[str, str]:
    """The shown room and the room under the ceiling, on the task's case that shows the most.

    If none shows any, it is the task at its defaults.
    """
    rows = [row for row in _room_rows() if row[0].split()[0] == task]
    case, shown, _, under, _ = next((r for r in rows if r[1] != "None" or r[0] == task), rows[0])
    fields = case.removeprefix(task).strip()
    return shown + f" with `{fields}`" * bool(fields and shown != "None"), under


def seconds_to_train(name: str) -> str:
    return str(dict(rows_of("speed-training"))[name])


@cache
def _rings() -> dict[str, Any]:
    rules, agents, local = (rows_of(f"sumo-{part}") for part in ("rules", "agents", "local"))
    return {ring: rules[ring] | agents[ring] | local[ring] for ring in agents}


def mean_share(policy: str, of: Callable[[list[float]], float] = mean) -> str:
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
        yield f"Jammed rings: {word} share", *(mean_share(policy, of) for policy in names), ""


def sumo_shares() -> Rows:
    """The jammed rings' flow, as a share of their limit."""
    names = _IN_SUMO["all"] | _IN_SUMO["local"] | {"agent": "RingRoad's `pretrained`"}
    yield "Controller", "Mean", "Worst ring"
    for policy in ("agent", "tuned", "local", "pi", "one", "pace", "none"):
        yield names[policy], mean_share(policy), mean_share(policy, min)


def schedules() -> Rows:
    yield "Ring", "Schedule"
    yield from ((name, ring["schedule"]) for name, ring in rows_of("sumo-rules").items())


def drawn(part: str) -> Rows:
    yield "Rings", "How many", "Mean", "Lowest", "Highest"
    for name, row in rows_of(f"agents-{part}").items():
        yield name, str(row["rings"]), *(change(row[k]) for k in ("mean", "lowest", "highest"))


def lengths() -> Rows:
    rows = {f"`{name}`": row for name, row in rows_of("agents-lengths").items()}
    rows["`generalist`, in SUMO"] = rows_of("agents-lengths-in-sumo")["generalist"]
    yield "Policy", *(f"{length} m" for length in rows["`published`"]), "Mean"
    for name, row in rows.items():
        yield name, *(f"{share:.1%}" for share in (*row.values(), mean(row.values())))


def robust(road: str) -> Rows:
    """On the "clean" road or the "disturbed" one, where `published` was not measured."""
    rows = {name: row for name, row in rows_of("agents-robust").items() if name.endswith(road)}
    policies = [*["published"] * (road == "clean"), "expert", "tuned", "pretrained", "robust"]
    yield "Task and metric", *(f"`{policy}`" for policy in policies)
    for name, row in rows.items():
        yield name.removesuffix(f", {road}"), *(number(row[policy]) for policy in policies)


def generalists() -> Rows:
    rows, policies = rows_of("agents-generalists"), ("published", "pretrained", "generalist")
    yield "Task", *(f"`{policy}`" for policy in policies)
    for task in dict.fromkeys(name.partition(",")[0] for name in rows):
        reference, *agents = (rows[f"{task}, `{policy}`"] for policy in policies)
        cells = (f"{number(row['mean'])} ({row['worst']:.0%})" for row in agents)
        yield task, number(reference["mean"]), *cells


def motorway_claims() -> Rows:
    """Malerczyk et al.'s Table 1: our means, and the paper's values in brackets."""
    by_rate: dict[str, dict[str, str]] = {}
    for _, claim, paper, ours, *_ in rows_of("claims-malerczyk")[1:]:
        quantity, rate = claim.removesuffix(" autonomous").rsplit(", ", 1)
        cell = f"{float(ours.split()[0]):.1f} ({paper.split()[0]})"
        by_rate.setdefault(rate, {})[quantity] = cell
    quantities = by_rate["50%"]  # At the lowest and highest rates, the paper makes further claims.
    yield "Autonomous", *quantities
    for rate in sorted(by_rate, key=lambda rate: float(rate.removesuffix("%"))):
        yield rate, *(by_rate[rate].get(quantity, "") for quantity in quantities)


def jams() -> Rows:
    """Each driver model's jam, from the claims of `realism`, without their intervals."""
    by_model: dict[str, dict[str, str]] = {}
    for source, claim, _, ours, _ in rows_of("claims-realism")[1:]:
        if source != "ours":
            quantity, name = claim.split(", ", 1)
            by_model.setdefault(name, {})[quantity] = f"{float(ours.split()[0]):.0f}"
    yield "Model", *next(iter(by_model.values()))
    yield from ((name, *row.values()) for name, row in by_model.items())


def coverage(over: str) -> Rows:
    def cell(covered: float, given: float) -> str:
        return f"{covered:.0%}" + f" (given in {given:.0%})" * (given < 0.995)

    rows = rows_of(f"coverage-{over}")
    yield "Interval", *next(iter(rows.values()))
    yield from ((name, *(cell(*pair) for pair in row.values())) for name, row in rows.items())


def stored(name: str) -> Rows:
    """A table that was stored as it is shown."""
    yield from rows_of(name)


def model() -> Rows:
    differences = [ring["difference"] for ring in rows_of("sumo-model").values()]
    yield "Rings", "Mean difference in flow", "Largest difference"
    yield str(len(differences)), f"{mean(differences):.1%}", f"{max(differences):.1%}"


TABLES = by_name(room, sumo, sumo_shares, schedules, drawn, lengths, robust, generalists)
TABLES |= by_name(motorway_claims, jams, coverage, stored, model)
