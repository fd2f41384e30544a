"""How much return there is to gain on a benchmark case (its ceiling), and if it is unsolved.

A case is one task and config. Gains are measured against its reference, a baseline. A row holds
one policy's results, and stores its gain under "minus_published", whichever the reference is.
"""

import math
import warnings
from contextlib import suppress
from typing import NamedTuple

from traffic_gym.benchmark.lookups import Data, entries_of
from traffic_gym.configs.records import of_kind
from traffic_gym.core.errors import InputError
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.engine.task.registry import stored_task_name
from traffic_gym.evaluation.intervals import Interval

_NEGLIGIBLE = 0.01  # A gain below this share of the reference's return does not count.
SOLVED = 0.9  # The share of a bound's gain that all but solves a task.


class CaseCeiling(NamedTuple):
    gain: float  # In return, over the case's reference.
    words: str  # Where the ceiling comes from, as shown in tables.
    is_known: bool = True  # False if it is only the best result so far.
    is_bound: bool = False  # Whether no policy can gain more.

    def share(self, row: Data) -> float:
        """Return a policy's gain as a share of the ceiling's, or NaN if that is not positive."""
        return gain_of(row) / self.gain if self.gain > 0 else math.nan

    def share_text(self, row: Data) -> str:
        if math.isnan(share := self.share(row)):
            return ""
        # Dividing the best known result by itself would give a 100% that measures nothing.
        return "Best known" if share == 1 and not self.is_known else f"{share:z.0%}"

    def room_text(self, share: float) -> str:
        """Say how much is left to gain above a policy that has `share` of the ceiling's gain."""
        if not (self.is_known and self.gain > 0):
            return "Unknown"
        if not self.is_bound:
            return f"{abs(1 - share):.0%} {'below' if share <= 1 else 'above'} an estimate"
        # A bound limits the room, but does not show that any of it can be gained.
        return f"{'All but solved:' if share >= SOLVED else 'Unknown,'} at most {1 - share:z.0%}"


def gain_of(row: Data) -> float:
    return Interval.read(row["minus_published"]["return"]).mean


def ceiling_of(case: Data) -> CaseCeiling:
    """Return the task's own ceiling, else the planner's gain, else the best gain so far."""
    rows = case["policies"]
    with suppress(InputError), warnings.catch_warnings(action="ignore"):  # It may be a user's task.
        task = make_task(stored_task_name(case["env"]), case["config"])
        own = (
            task.entry.shipped and not task.entry.reward_change and task.entry.shipped.ceiling(task)
        )
        if own:
            kind = "A bound" if own.is_bound else "No bound"
            gain = own.reward * task.config.horizon - _reference_return(case)
            return CaseCeiling(gain, f"{kind}: {own.why}", is_bound=own.is_bound)
    if "foresight" in rows and "foresight" not in entries_of(case):
        gain = gain_of(rows["foresight"])
        return CaseCeiling(gain, "No bound: `foresight`, which knows the future")
    best = max(rows, key=lambda name: gain_of(rows[name]))
    return CaseCeiling(gain_of(rows[best]), f"No bound: the best known result, `{best}`'s", False)


def _reference_return(case: Data) -> float:
    return float(case["policies"][case.get("reference", "published")]["metrics"]["return"]["mean"])


def is_open(case: Data) -> bool:
    """Whether there is return to gain over the scripted rules, and no agent has yet gained any."""
    rows, ceiling = case["policies"], ceiling_of(case)
    reference = rows[case.get("reference", "published")]
    opponent = next((key for key in ("minus_tuned", "minus_expert") if key in reference), "")
    rule_gain = max(-reference[opponent]["mean"], 0) if opponent else 0
    if ceiling.is_known and ceiling.gain - rule_gain < _NEGLIGIBLE * abs(_reference_return(case)):
        return False

    def wins(row: Data) -> bool:
        low = Interval.read(row["minus_published"]["return"]).low
        if opponent and opponent not in row:  # No paired difference is stored: add the margins.
            return low > 0 and low + Interval.read(reference[opponent]).low > 0
        return low > 0 and (not opponent or Interval.read(row[opponent]).low > 0)

    return not any(wins(rows[name]) for name in trained_agents(case))


def trained_agents(case: Data) -> list[str]:
    trained = {*entries_of(case), *of_kind("weights")} - {"tuned", *of_kind("by name")}
    return [name for name in case["policies"] if name in trained]
