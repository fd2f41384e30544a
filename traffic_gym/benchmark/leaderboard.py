"""The leaderboard: a Markdown page built from benchmark results."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from traffic_gym.baselines.privileged import NONE
from traffic_gym.benchmark.ceilings import SOLVED, ceiling_of, gain_of, is_open, trained_agents
from traffic_gym.benchmark.lookups import (
    Data,
    entries_of,
    knows_the_future,
    other_groups,
    reference_of,
    scores_gain,
)
from traffic_gym.benchmark.results import Results
from traffic_gym.benchmark.suite import MAIN, OWN
from traffic_gym.benchmark.tables import (
    Table,
    ceiling_and_safety,
    group_table,
    notes_table,
    score_text,
    summaries,
)
from traffic_gym.configs.records import of_kind
from traffic_gym.engine.trace import headline_label
from traffic_gym.evaluation.intervals import Interval
from traffic_gym.evaluation.scores import UNDISTURBED
from traffic_gym.storage.tables import markdown_table, markdown_text

_INTRODUCTION = """# Leaderboard

`traffic-gym leaderboard` writes this page from the benchmark's results. Intervals are 95%, and
include the variance between training runs. Minutes are the median time to train a run.
"""
_OPEN_MEANING = """\
A case is open until a trained agent significantly beats both the reference and `{}`.
It is also closed if either of those is within 1% of the ceiling."""
_HEADER = ["Case and measure", "Policy", "Result", "Score", "Runs", "Minutes", "Training"]
ROOM_HEADER = ["Task", "tuned", "Best agent", "Room", "Ceiling"]  # Room for improvement.
_ROOM_MEANING = f"""\
A share is how far a policy's return has come on the way from the reference to the
ceiling. A bound only limits the room, and no policy need come near it. At {SOLVED:.0%} of a bound,
a task is all but solved. Any other ceiling is an estimate, which a policy may pass or never reach.
Where the best known result is the only ceiling, the room is unknown."""


def leaderboard(results: Sequence[Results], pictures: Mapping[int, str]) -> str:
    """Return the page. `pictures` maps an index of `results` to its performance profiles' file."""
    parts = [_INTRODUCTION]
    if room := room_rows([one.data for one in results]):
        table = markdown_table(ROOM_HEADER, room)
        parts.append(f"## Where there is room\n\n{_ROOM_MEANING}\n\n{table}")
    for index, data in enumerate(one.data for one in results):
        about = f"{data['episodes']} episodes per case."
        if reference_of(data) == UNDISTURBED:
            about += " Gains and harm are measured against undisturbed `published`."
        if reference_of(data) == NONE:
            about += " Gains and harm are measured against `none`."
        parts.append(f"## {markdown_text(data['suite'])}\n\n{about}\n")
        if scores_gain(data):
            meaning = _OPEN_MEANING.format("tuned" if _has_tuned(data) else "expert")
            parts.append(f"### Open cases\n\n{meaning}\n\n{_open_cases(data)}")
        cases = Table("Cases", _HEADER, list(_case_rows(data)))
        groups = (group_table(data, group) for group in other_groups(data))
        others = *summaries(data), *groups, *ceiling_and_safety(data), *notes_table(data)
        for title, header, rows in (cases, *others):
            parts.append(f"### {title}\n\n{markdown_table(header, rows)}")
        if index in pictures:
            parts.append(f"![Performance profiles]({pictures[index]})\n")
    return "\n".join(parts)


def _has_tuned(data: Data) -> bool:
    rows = (row for case in data["cases"].values() for row in case["policies"].values())
    return any("minus_tuned" in row for row in rows)


def _open_cases(data: Data) -> str:
    named, wide = [], defaultdict(list)
    for name, case in data["cases"].items():
        if case["group"] == "wide":
            wide[name.split()[0]].append(is_open(case))
        elif is_open(case):
            named.append(markdown_text(name))
    if counts := [f"{task} {sum(own)} of {len(own)}" for task, own in wide.items() if any(own)]:
        named.append(f"Wide cases: {', '.join(counts)}")
    return "".join(f"- {line}\n" for line in named) or "None.\n"


def _case_rows(data: Data) -> Iterator[list[str]]:
    for name, case in data["cases"].items():
        if case["group"] not in (MAIN, OWN, "hard"):
            continue
        headline, rows = case.get("headline", "flow"), case["policies"]
        title, entries = f"{name}: {headline_label(headline)}", entries_of(case)
        usual = NONE, UNDISTURBED, *of_kind("reference", "weights"), "foresight"
        shown = [*(name for name in usual if name in rows and name not in entries), *entries]
        for policy in shown:
            row, training = rows[policy], rows[policy].get("training", {})
            if headline == "reward":
                ends = Interval.read(row["metrics"]["return"])
                result = Interval(*(end / case["config"]["horizon"] for end in ends))
            else:
                result = Interval.read(row["metrics"][headline])
            minutes = f"{training['minutes']:.1f}" if training else ""
            runs = str(row["runs"]) if policy in entries else ""
            label = policy + " (knows the future)" * knows_the_future(case, policy)
            score, recipe = score_text(data, row["score"]), training.get("recipe", "")
            yield [title, label, str(result), score, runs, minutes, recipe]
            title = ""
        if headline == "fuel":  # Saving fuel costs flow, so show both.
            for index, policy in enumerate(shown):
                flow = str(Interval.read(rows[policy]["metrics"]["flow"]))
                yield ["" if index else f"{name}: flow", policy, flow, "", "", "", ""]


def room_rows(results: Sequence[Data]) -> list[list[str]]:
    """Tabulate each task's room for improvement, from the first results that include the task."""
    found: dict[str, list[str]] = {}
    for data in filter(scores_gain, results):
        for name, case in data["cases"].items():
            if case["group"] in (MAIN, OWN) and name not in found:
                found[name] = [name, *_room_cells(case)]
    return list(found.values())


def _room_cells(case: Data) -> list[str]:
    policies, ceiling = case["policies"], ceiling_of(case)
    agent = max(trained_agents(case), key=lambda name: gain_of(policies[name]), default=None)
    shown = [policies.get(name) for name in ("tuned", agent)]
    best = max((ceiling.share(row) for row in shown if row), default=0.0)
    shares = [ceiling.share_text(row) if row else "" for row in shown]
    return [*shares, ceiling.room_text(best), ceiling.words]
