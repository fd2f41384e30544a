"""Which tasks are all but solved, and where a better algorithm has room."""

from collections.abc import Sequence

from traffic_gym.benchmark.ceilings import ceiling_of, gain_of, trained_in
from traffic_gym.benchmark.data import Data, scores_gain
from traffic_gym.benchmark.suite import MAIN, OWN

_SOLVED = 0.9
HEADER = ["Task", "tuned", "Best agent", "Verdict", "Ceiling"]
MEANING = f"""A share is how far a policy's return has come on the way from the reference to the
ceiling. At {_SOLVED:.0%}, a task is all but solved. No policy need be able to reach its ceiling,
so the room may be smaller than it looks. Where the best known result is the only ceiling, the room
is unknown."""


def rows(results: Sequence[Data]) -> list[list[str]]:
    """One for each task at its defaults, from the first results that have it."""
    found: dict[str, list[str]] = {}
    for data in filter(scores_gain, results):
        for name, case in data["cases"].items():
            if case["group"] in (MAIN, OWN) and name not in found:
                found[name] = [name, *_cells(case)]
    return list(found.values())


def _cells(case: Data) -> list[str]:
    policies, ceiling = case["policies"], ceiling_of(case)
    agent = max(trained_in(case), key=lambda name: gain_of(policies[name]), default=None)
    shown = [policies.get(name) for name in ("tuned", agent)]
    best = max((ceiling.share(row) for row in shown if row), default=0.0)
    verdict = "All but solved" if best >= _SOLVED else f"Room: up to {1 - best:.0%}"
    shares = [ceiling.share_text(row) if row else "" for row in shown]
    return [*shares, verdict if ceiling.is_known and ceiling.gain > 0 else "Unknown", ceiling.words]
