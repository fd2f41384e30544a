"""The manual's tables of results behind recorded drives."""

import math
from typing import Any

from docs.tools.results import Rows, by_name, change, number, rows_of
from traffic_gym.evaluation.intervals import Interval

_ROADS = {"Convoy-v1": "One lane", "Freeway-v1": "Three lanes"}
_MAIN = ("tuned", "pretrained", "connected", "foresight")


def _label(policy: str) -> str:
    remark = ", knowing the future" * (policy in ("connected", "foresight"))
    return "No control" if policy == "none" else f"`{policy}`{remark}"


def _changes(row: Any) -> list[str]:
    """Return the changes in fuel and flow, with half their 95% interval where that was stored."""
    margins = {metric: row.get(f"{metric} margin") for metric in ("fuel", "flow")}
    return [
        # A margin is rounded up, so that none reads as 0.
        change(row[f"{metric} change"]) + (f" ±{math.ceil(1000 * own) / 10}" if own else "")
        for metric, own in margins.items()
    ]


def _ride_heading(row: Any) -> list[str]:
    worst = "episode" if "worst ttc" in row else "drive"
    return [f"Least TTC, s: median drive (worst {worst})", "Jerk, m/s³"]


def _ride(row: Any) -> list[str]:
    worst = row.get("worst ttc", min(row["by drive"]["controlled_min_ttc"]))
    return [f"{row['median ttc']:.1f} ({worst:.1f})", f"{row['controlled_jerk']:.2f}"]


def _by_drivers(task: str, part: str = "drivers") -> dict[str, Any]:
    return dict(rows_of(f"{task.lower()}-{part}"))


def headlines() -> Rows:
    yield "Road", "Policy", "Fuel", "Flow", "Fuel, four driver populations"
    for task, words in _ROADS.items():
        populations = list(_by_drivers(task).values())
        for index, policy in enumerate(name for name in _MAIN if name in populations[0]):
            fuel = [rows[policy]["fuel change"] for rows in populations]
            road = words * (index == 0)
            span = f"{change(max(fuel))} to {change(min(fuel))}"
            yield road, _label(policy), *_changes(populations[0][policy]), span


def drives(part: str) -> Rows:
    lanes = part.startswith("freeway")
    own = *_ride_heading(rows_of(part)["none"]), *["Lane changes"] * lanes
    yield "Policy", "Fuel", "Flow", *own, "`pretrained`'s lead"
    for name, row in rows_of(part).items():
        lead = "" if name == "pretrained" else str(Interval(*row["lead"]))
        changes = [f"{row['lane_changes']:.3f}"] * lanes
        yield _label(name), *_changes(row), *_ride(row), *changes, lead


def populations(task: str, part: str = "drivers") -> Rows:
    """Each cell has the changes in fuel and in flow."""
    found = _by_drivers(task, part)
    policies = [name for name in _MAIN if name in next(iter(found.values()))]
    yield f"{task}'s drivers", *map(_label, policies)
    for drivers, rows in found.items():
        yield drivers, *("; ".join(_changes(rows[name])) for name in policies)


def rides() -> Rows:
    """Each cell has the least TTC and the jerk."""
    policies = "none", "tuned", "pretrained", "connected"
    yield "Task and drivers", *map(_label, policies)
    for task in _ROADS:
        for drivers, rows in _by_drivers(task).items():
            yield f"{task}, {drivers}", *("; ".join(_ride(rows[name])) for name in policies)


def other_drives() -> Rows:
    yield "Set-up", "Policy", "Fuel", "Flow", "Fuel on the worst drive"
    for part, words in {"calm": "The two calm drives", "long": "200 cars, 8 controlled"}.items():
        for name in _MAIN[:-1]:
            row = rows_of(f"convoy-v1-{part}")[name]
            yield words, _label(name), *_changes(row), change(row["worst fuel change"])


def drives_in_sumo(version: str = "") -> Rows:
    ride = _ride_heading(rows_of(f"convoy{version}-sumo")["none"])
    yield "Task", "Policy", "Fuel, g/km", "By SUMO's model", "Flow", *ride
    for task in (f"Convoy{version}", f"Freeway{version}"):
        for name, row in rows_of(f"{task.lower()}-sumo").items():
            numbers = (number(row[metric]) for metric in ("fuel", "sumo_fuel", "flow"))
            yield task, _label(name), *numbers, *_ride(row)


TABLES = by_name(headlines, drives, populations, rides, other_drives, drives_in_sumo)
