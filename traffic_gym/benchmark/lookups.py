"""Lookups in the content of results.json, which docs/formats.md describes."""

from collections.abc import Mapping
from typing import Any

from traffic_gym.baselines.privileged import NONE
from traffic_gym.baselines.tuned_here import TUNED_HERE
from traffic_gym.benchmark.suite import MAIN, OWN
from traffic_gym.evaluation.scores import UNDISTURBED, preview_note

Data = Mapping[str, Any]


def scores_gain(data: Data) -> bool:
    """Whether scores are relative gains over a baseline. If not, `expert` is scaled to score 1."""
    return "summary" in data


def reference_of(data: Data) -> str:
    """Return the name of the policy that the scores are measured against."""
    references = {case.get("reference") for case in data["cases"].values()}
    return next((name for name in (NONE, UNDISTURBED) if name in references), "published")


def other_groups(data: Data) -> list[str]:
    """Return the groups of cases with no special role, as in suite `robust` or a user's suite."""
    groups = dict.fromkeys(case["group"] for case in data["cases"].values())
    return [group for group in groups if group not in (MAIN, OWN, "transfer", "wide", "hard")]


def entries_of(case: Data) -> list[str]:
    """Return the names of the user's policies, which a case lists before its baselines."""
    listed = list(case["policies"])
    return listed[: listed.index(case.get("reference", "published"))]


def stored_learners_of(case: Data) -> list[str]:
    """Return the names of the learners whose training runs come with the suite."""
    entries = entries_of(case)
    return [n for n, row in case["policies"].items() if "training" in row and n not in entries]


def tuned_rule_of(case: Data) -> str | None:
    """Return the name of a case's best tuned rule, if it has a row."""
    names = (name for name in (TUNED_HERE, "tuned") if name not in entries_of(case))
    return next((name for name in names if name in case["policies"]), None)


def knows_the_future(case: Data, policy: str) -> bool:
    """Whether a policy is a baseline that is told what the leader will do."""
    is_baseline = policy in case["policies"] and policy not in entries_of(case)
    return is_baseline and policy in ("connected", "foresight")


def notes_of(case: Data, policy: str) -> list[str]:
    """Return the caveats about a policy's results on a case."""
    notes = list(case["policies"][policy].get("notes", ()))
    if not notes and policy == "connected" and knows_the_future(case, policy):
        return [preview_note(case["config"]["preview"])]  # Earlier releases stored no such note.
    return notes
