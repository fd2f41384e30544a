"""The manual's tables of results behind recorded drives."""

import math
from typing import Any

import numpy as np

from docs.tools.results import Rows, by_name, change, number, rows_of
from traffic_gym.core.arrays import Array
from traffic_gym.evaluation.intervals import Interval, mean_interval
from traffic_gym.evaluation.metrics.safety import JERK

_ROADS = {"Convoy-v1": "One lane", "Freeway-v1": "Three lanes"}
_MAIN = ("tuned", "pretrained", "connected", "foresight")
_REAL_AGENTS = ("v2x", "robust", "pretrained")  # Those that know nothing of the future.
_WAVES_BELOW = 10  # m/s. A drive that gets slower has stop-and-go waves.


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


def _over_drives(changes: Array) -> str:
    """Return the mean change and half its 95% interval, to the first digit of the latter.

    Every drive has drivers of its own, so an interval over drives covers the drivers too.
    """
    mean, low, high = mean_interval(100 * changes)
    margin = (high - low) / 2
    digits = int(margin <= 0.9)
    return f"{mean:+z.{digits}f}% ±{math.ceil(margin * 10**digits) / 10**digits:.{digits}f}"


def headlines(only: str = "") -> Rows:
    """Policies that a real car could run come first. `only` the "agents" leaves out the rule."""
    yield "Lanes", "Policy", "Change in fuel; flow", "On the six wavy drives"
    for policies in (_REAL_AGENTS if only else (*_REAL_AGENTS, "tuned"), ("connected",)):
        for task, lanes in zip(_ROADS, "13", strict=True):
            rows = rows_of(f"{task.lower()}-unseen")
            has_waves = np.array(rows["none"]["by drive"]["least speed"]) < _WAVES_BELOW
            for policy in (name for name in policies if name in rows):
                own = np.array([rows[policy]["by drive"][f"{m} change"] for m in ("fuel", "flow")])
                cells = ("; ".join(map(_over_drives, part)) for part in (own, own[:, has_waves]))
                yield lanes, _label(policy), *cells


def conditions() -> Rows:
    """What the agents for real cars had to meet. The humans' values stand in brackets."""
    columns = {}
    for task, words in _ROADS.items():
        parts = (rows_of(f"{task.lower()}-real-{part}") for part in ("following", "waves", "calm"))
        following, waves, calm = parts
        for name, steady in following.items():
            own, humans = waves[name], waves["none"]
            columns[f"{words}, `{name}`"] = {
                "Least TTC behind five wavy drives (median), s": (
                    f"{own['median ttc']:.1f} ({humans['median ttc']:.1f})"
                ),
                "Jerk behind them, m/s³": f"{own[JERK]:.2f} ({humans[JERK]:.2f})",
                "Flow behind two calm drives": _changes(calm[name])[1],
                "Least gap when the leader stops at 8 m/s², m": f"{steady['least gap']:.1f}",
                "Longest steady time gap, s": f"{steady['time gap']:.1f}",
                "Peak string gain": f"{steady['string gain']:.3f}",
            }
    yield "Measure", *columns
    for measure in next(iter(columns.values())):
        yield measure, *(column[measure] for column in columns.values())


def poor_sensors() -> Rows:
    rows = rows_of("convoy-v1-real-noisy")
    yield "Policy", "Fuel", "Flow", "Change in return", "Jerk, m/s³"
    for name, row in rows.items():
        gain = row["return"] - rows["none"]["return"]
        yield _label(name), *_changes(row), f"{gain:+.0f}", f"{row[JERK]:.2f}"


def real_cars_in_sumo() -> Rows:
    own = "Fuel; flow on our road", "In SUMO", "Fuel by SUMO's model", "Collisions"
    yield "Task", "Policy", *own
    for task in _ROADS:
        found = rows_of(f"{task.lower()}-real-sumo")
        for name, row in list(found["SUMO"].items())[1:]:
            both = (
                "; ".join(change(one[f"{metric} change"]) for metric in ("fuel", "flow"))
                for one in (found["here"][name], row)
            )
            by_sumo = change(row["sumo_fuel"] / found["SUMO"]["none"]["sumo_fuel"] - 1)
            yield task, _label(name), *both, by_sumo, f"{row['collisions'] * row['episodes']:.0f}"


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


TABLES = by_name(headlines, conditions, poor_sensors, real_cars_in_sumo)
TABLES |= by_name(drives, populations, rides, other_drives, drives_in_sumo)
