"""The leaderboard, as a page made from results files."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from traffic_gym import baselines
from traffic_gym.benchmark.results import Results
from traffic_gym.benchmark.suite import MAIN, OWN
from traffic_gym.benchmark.tables import Data, Table, entries_of, score_text, scores_gain, summaries
from traffic_gym.engine.trace import headline_label
from traffic_gym.evaluation.intervals import Interval
from traffic_gym.storage.tables import markdown_table, markdown_text

_INTRODUCTION = """# Leaderboard

`traffic-gym leaderboard` writes this page from the benchmark's results. Intervals are 95%, and
include the variance between training runs. Minutes are the median time to train a run.
"""
_OPEN = """A case is open while neither an entry nor any weights that ship beat both `published`
and `expert` with a paired interval above zero."""
_HEADER = ["Case and measure", "Policy", "Result", "Score", "Runs", "Minutes", "Training"]


def leaderboard(results: Sequence[Results], picture: str | None = None) -> str:
    """`picture` is the file of v2's performance profiles."""
    parts = [_INTRODUCTION]
    for data in (one.data for one in results):
        parts.append(f"## {markdown_text(data['suite'])}\n\n{data['episodes']} episodes a case.\n")
        if scores_gain(data):
            parts.append(f"### Open cases\n\n{_OPEN}\n\n{_open_cases(data)}")
        for title, header, rows in (Table("Cases", _HEADER, list(_rows(data))), *summaries(data)):
            parts.append(f"### {title}\n\n{markdown_table(header, rows)}")
        if scores_gain(data) and picture:
            parts.append(f"![Performance profiles]({picture})\n")
    return "\n".join(parts)


def _open_cases(data: Data) -> str:
    named, wide = [], defaultdict(list)
    for name, case in data["cases"].items():
        if case["group"] == "wide":
            wide[name.split()[0]].append(_is_open(case))
        elif _is_open(case):
            named.append(markdown_text(name))
    if counts := [f"{task} {sum(own)} of {len(own)}" for task, own in wide.items() if any(own)]:
        named.append(f"Wide cases, some of which need no control: {', '.join(counts)}")
    return "".join(f"- {line}\n" for line in named) or "None.\n"


def _is_open(case: Data) -> bool:
    def wins(row: Data) -> bool:
        gains = row["minus_published"]["return"], row.get("minus_expert", {"low": 1})
        return all((gain["low"] or 0) > 0 for gain in gains)

    rows = case["policies"].items()
    return not any(
        wins(row) for who, row in rows if who in (*entries_of(case), "pretrained", "generalist")
    )


def _rows(data: Data) -> Iterator[list[str]]:
    for name, case in data["cases"].items():
        if case["group"] not in (MAIN, OWN, "hard"):
            continue
        headline, rows = case.get("headline", "flow"), case["policies"]
        title, entries = f"{name}: {headline_label(headline)}", entries_of(case)
        for who in [*(n for n in baselines.COMMON if n in rows and n != "random"), *entries]:
            row, training = rows[who], rows[who].get("training", {})
            if headline == "reward":
                ends = Interval.read(row["metrics"]["return"])
                result = Interval(*(end / case["config"]["horizon"] for end in ends))
            else:
                result = Interval.read(row["metrics"][headline])
            minutes = f"{training['minutes']:.1f}" if training else ""
            runs = str(row["runs"]) if who in entries else ""
            yield [
                title,
                who,
                str(result),
                score_text(data, row["score"]),
                runs,
                minutes,
                training.get("recipe", ""),
            ]
            title = ""
