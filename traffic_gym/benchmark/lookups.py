"""Reading the content of a results file."""

from collections.abc import Mapping
from typing import Any

from traffic_gym.baselines.privileged import NONE
from traffic_gym.benchmark.suite import MAIN, OWN
from traffic_gym.evaluation.scores import UNDISTURBED

Data = Mapping[str, Any]


def scores_gain(data: Data) -> bool:
    return "summary" in data


def reference_of(data: Data) -> str:
    """In words, what the scores are measured against."""
    references = {case.get("reference") for case in data["cases"].values()}
    return next((name for name in (NONE, UNDISTURBED) if name in references), "published")


def other_groups(data: Data) -> list[str]:
    """The groups of suite `robust`, or of a user's, but for the tasks at their defaults."""
    groups = dict.fromkeys(case["group"] for case in data["cases"].values())
    return [group for group in groups if group not in (MAIN, OWN, "transfer", "wide", "hard")]


def entries_of(case: Data) -> list[str]:
    """The users' policies, which come before the baselines."""
    listed = list(case["policies"])
    return listed[: listed.index(case.get("reference", "published"))]
