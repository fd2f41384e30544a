"""The leaderboard: a Markdown page built from benchmark results."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from traffic_gym.baselines.privileged import NONE
from traffic_gym.baselines.tuned_here import TUNED_HERE
from traffic_gym.benchmark.ceilings import (
    SOLVED,
    ceiling_of,
    is_open,
    room_under_ceiling,
    shown_room,
)
from traffic_gym.benchmark.lookups import (
    Data,
    entries_of,
    knows_the_future,
    other_groups,
    reference_of,
    scores_gain,
    stored_learners_of,
    tuned_rule_of,
)
from traffic_gym.benchmark.measures import headline_of, label_of, read_metric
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
ROOM_HEADER = ["Case", "Shown room", "By", "Room under the ceiling", "Ceiling"]
_ROOM_MEANING = f"""\
The shown room is the best agent's significant lead over the rule tuned for that case, as a share of
the rule's return. Try a new algorithm where it is large. The room under the ceiling is the share of
the way from the reference to the ceiling that the best known result leaves. A bound only limits
that room, and no policy need come near it. At {SOLVED:.0%} of a bound, a task is all but solved.
Any other ceiling is an estimate, which a policy may pass or never reach."""
_FIGURE_TITLES = {"profiles": "Performance profiles", "curves": "Learning curves"}


def leaderboard(results: Sequence[Results], pictures: Mapping[tuple[int, str], str]) -> str:
    """Return the page. `pictures` maps an index of `results` and a figure's name to its file."""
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
            meaning = _OPEN_MEANING.format(_opponent(data))
            parts.append(f"### Open cases\n\n{meaning}\n\n{_open_cases(data)}")
        cases = Table("Cases", _HEADER, list(_case_rows(data)))
        groups = (group_table(data, group) for group in other_groups(data))
        others = *summaries(data), *groups, *ceiling_and_safety(data), *notes_table(data)
        for title, header, rows in (cases, *others):
            parts.append(f"### {title}\n\n{markdown_table(header, rows)}")
        for name, title in _FIGURE_TITLES.items():
            parts += [f"![{title}]({file})\n"] if (file := pictures.get((index, name))) else []
    return "\n".join(parts)


def _opponent(data: Data) -> str:
    if any(tuned_rule_of(case) == TUNED_HERE for case in data["cases"].values()):
        return TUNED_HERE
    rows = (row for case in data["cases"].values() for row in case["policies"].values())
    return "tuned" if any("minus_tuned" in row for row in rows) else "expert"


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
        headline, rows = headline_of(case), case["policies"]
        title = f"{name}: {label_of(case, headline)}"
        entries = [*stored_learners_of(case), *entries_of(case)]
        own = ("constant", TUNED_HERE) if tuned_rule_of(case) == TUNED_HERE else ()
        usual = NONE, UNDISTURBED, *of_kind("reference"), *own, *of_kind("weights"), "foresight"
        shown = [*(name for name in usual if name in rows and name not in entries), *entries]
        for policy in shown:
            row, training = rows[policy], rows[policy].get("training", {})
            result = read_metric(case, row["metrics"], headline)
            minutes = f"{training['minutes']:.1f}" if training else ""
            runs = str(row["runs"]) if policy in entries else ""
            label = policy + " (knows the future)" * knows_the_future(case, policy)
            score, recipe = score_text(data, row["score"]), training.get("recipe", "")
            yield [title, label, str(result), score, runs, minutes, recipe]
            title = ""
        if headline == "fuel":  # Saving fuel costs flow, so show both.
            for index, policy in enumerate(shown):
                flow = str(Interval.read(rows[policy]["metrics"]["flow"]))
                yield [
                    "" if index else f"{name}: {label_of(case, 'flow')}",
                    policy,
                    flow,
                    "",
                    "",
                    "",
                    "",
                ]


def room_cases(results: Sequence[Data]) -> dict[str, Data]:
    """Return the main cases by falling shown room, each from the first results that have it."""
    found: dict[str, Data] = {}
    for data in filter(scores_gain, results):
        for name, case in data["cases"].items():
            is_known = any(_is_same_case(case, other) for other in found.values())
            if case["group"] in (MAIN, OWN) and name not in found and not is_known:
                found[name] = case

    def size(name: str) -> float:
        room = shown_room(found[name])
        return room.size if room else 0

    return {name: found[name] for name in sorted(found, key=size, reverse=True)}


def _is_same_case(one: Data, other: Data) -> bool:
    return bool(one["env"] == other["env"] and one["config"] == other["config"])


def room_rows(results: Sequence[Data]) -> list[list[str]]:
    """Tabulate each main case's room for improvement, under `ROOM_HEADER`."""
    rows = []
    for name, case in room_cases(results).items():
        room, ceiling = shown_room(case), ceiling_of(case)
        best = room.agent if room and room.size else ""
        rows.append([name, str(room or "Unknown"), best, room_under_ceiling(case), ceiling.words])
    return rows
