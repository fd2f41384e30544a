"""How much return there is to gain on a benchmark case (its ceiling), and if it is unsolved.

A case is one task and config. Gains are measured against its reference, a baseline. A row holds
one policy's results, and stores its gain under "minus_published", whichever the reference is.
"""

import math
from typing import NamedTuple

from traffic_gym.baselines.tuned_here import TUNED_HERE
from traffic_gym.benchmark.differences import stored_difference
from traffic_gym.benchmark.lookups import (
    Data,
    entries_of,
    knows_the_future,
    stored_learners_of,
    tuned_rule_of,
)
from traffic_gym.benchmark.measures import task_of
from traffic_gym.configs.records import of_kind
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
        return f"{'All but solved: at' if share >= SOLVED else 'At'} most {1 - share:z.0%}"


class ShownRoom(NamedTuple):
    """The lead of a case's best agent over the rule that was tuned for the case."""

    agent: str
    lead: Interval  # In return, as a share of the rule's.

    @property
    def size(self) -> float:
        """The lead if it is significant, and else 0."""
        return self.lead.mean if self.lead.low > 0 else 0.0

    def __str__(self) -> str:
        return f"{self.size:.1%}" if self.size else "None"


def gain_of(row: Data) -> float:
    return Interval.read(row["minus_published"]["return"]).mean


def ceiling_of(case: Data) -> CaseCeiling:
    """Return the task's own ceiling, else the planner's gain, else the best gain so far."""
    rows = case["policies"]
    task = task_of(case)
    shipped = task.entry.shipped if task and not task.entry.reward_change else None
    if task and shipped and (own := shipped.ceiling(task)):
        kind = "A bound" if own.is_bound else "No bound"
        gain = own.reward * task.config.horizon - _reference_return(case)
        return CaseCeiling(gain, f"{kind}: {own.why}", is_bound=own.is_bound)
    if "foresight" in rows and "foresight" not in entries_of(case):
        gain = gain_of(rows["foresight"])
        return CaseCeiling(gain, "No bound: `foresight`, which knows the future")
    best = max(rows, key=lambda name: gain_of(rows[name]))
    return CaseCeiling(gain_of(rows[best]), f"No bound: the best known result, `{best}`'s", False)


def lead_over_rule(case: Data, policy: str) -> Interval | None:
    """Return a policy's paired lead in return over the tuned rule, which need not have a row."""
    if tuned_rule_of(case) == TUNED_HERE:
        return Interval.read(stored_difference(case, policy, TUNED_HERE)["return"])
    row = case["policies"][policy]
    return Interval.read(row["minus_tuned"]) if "minus_tuned" in row else None


def shown_room(case: Data) -> ShownRoom | None:
    """Return the room that an agent has shown to exist, or None without an agent or a rule."""
    rooms = []
    for agent in _fair_agents(case):
        own = Interval.read(case["policies"][agent]["metrics"]["return"]).mean
        if (lead := lead_over_rule(case, agent)) and (size := abs(own - lead.mean)):
            rooms.append(ShownRoom(agent, lead.times(1 / size)))
    return max(rooms, key=lambda room: room.size, default=None)


def room_under_ceiling(case: Data) -> str:
    """Say how much of the way from the reference to the ceiling the best known result leaves."""
    ceiling, behind = ceiling_of(case), lead_over_rule(case, case.get("reference", "published"))
    gains = (gain_of(case["policies"][agent]) for agent in _fair_agents(case))
    best = max([0, -behind.mean if behind else 0, *gains])
    return ceiling.room_text(best / ceiling.gain if ceiling.gain > 0 else math.nan)


def _fair_agents(case: Data) -> list[str]:
    return [name for name in trained_agents(case) if not knows_the_future(case, name)]


def _reference_return(case: Data) -> float:
    return float(case["policies"][case.get("reference", "published")]["metrics"]["return"]["mean"])


def is_open(case: Data) -> bool:
    """Whether there is return to gain over the scripted rules, and no agent has yet gained any."""
    rows, ceiling = case["policies"], ceiling_of(case)
    has_tuned = lead_over_rule(case, case.get("reference", "published")) is not None

    def lead(name: str) -> Interval | None:
        if has_tuned or "minus_expert" not in rows[name]:
            return lead_over_rule(case, name)
        return Interval.read(rows[name]["minus_expert"])

    behind = lead(case.get("reference", "published"))
    rule_gain = max(-behind.mean, 0) if behind else 0
    if ceiling.is_known and ceiling.gain - rule_gain < _NEGLIGIBLE * abs(_reference_return(case)):
        return False

    def wins(name: str) -> bool:
        low = Interval.read(rows[name]["minus_published"]["return"]).low
        if own := lead(name):
            return low > 0 and own.low > 0
        return low > 0 and (not behind or low + behind.low > 0)  # With no pairing, add the margins.

    return not any(map(wins, trained_agents(case)))


def trained_agents(case: Data) -> list[str]:
    trained = {*entries_of(case), *stored_learners_of(case), *of_kind("weights")}
    trained -= {"tuned", *of_kind("by name")}
    return [name for name in case["policies"] if name in trained]
