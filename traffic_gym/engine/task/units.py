"""A road's metrics and fields in the units of a traffic paper: veh/h, veh/km, m/s."""

from collections.abc import Collection
from typing import Literal, NamedTuple

from traffic_gym.core.errors import choose
from traffic_gym.engine.task.cars import Scenery

Units = Literal["cells", "si"]
_TIMES = ("sensor_delay", "horizon", "jam_origin", "jam_duration", "travel_time", "journey_time")
_GRAMS_PER_KM = ("fuel", "co2", "sumo_fuel")
_COSTS = tuple(f"{part}_cost" for part in ("fuel", "delay", "space", "motion", "margin", "jerk"))
LESS_IS_BETTER = ", less is better"
# What the metrics count that are the same number in any units.
_COUNTED = {
    **dict.fromkeys(("return", "wrapped_return"), "sum of rewards"),
    **dict.fromkeys(("stopped", "low_ttc", "overridden"), "share of cars"),
    **dict.fromkeys(("emergency_stops", "collisions", "jam_count"), "per episode"),
    "lane_changes": "per car and km",
    "wave_gain": "ratio",
    "jam_width": "cars",
    "jam_alive": "share of jams",
}


class Unit(NamedTuple):
    """A unit's name, and the factor that converts the road's own number to it."""

    factor: float = 1
    name: str = ""

    def label(self, what: str) -> str:
        return f"{what} ({self.name})" if self.name else what


def is_si(units: object) -> bool:
    return choose("units", units, ("cells", "si")) == "si"


def names_units(road: Scenery, units: object = "cells") -> bool:
    """Return whether tables name units. They do unless all is in a cellular road's own units."""
    is_cellular = road.speed_unit == "cells/step" and road.cell_metres != 1
    return is_si(units) or road.measures_in_si or not is_cellular


def is_fuel(metric: str, road: Scenery) -> bool:
    """Return whether a metric is fuel or CO2. Both trade off against flow, so it is shown too."""
    return road.measures_in_si and metric in _GRAMS_PER_KM


def si_scales(road: Scenery) -> tuple[float, float, float]:
    """Return the metres of a cell, the seconds of a step, and the m/s of the road's speed unit."""
    metres, seconds = road.cell_metres, road.step_seconds
    return metres, seconds, road.speed_in_si or metres / seconds


def unit_of(name: str, road: Scenery, units: object = "cells") -> Unit:
    """Return the unit of a metric or field. An unknown one has no name, and a factor of 1."""
    metres, seconds, speed = si_scales(road)
    flow = 1 if road.measures_in_si else road.flow_in_si or 3600 * speed / metres
    if is_si(units):
        known = {
            "flow": Unit(flow, "veh/h"),
            "density": Unit(1000 / metres, "veh/km"),
            "length": Unit(metres, "m"),
            "mean_speed": Unit(1 if road.measures_in_si else speed, "m/s"),
            "v_max": Unit(speed, "m/s"),
            "acceleration_sd": Unit(speed / seconds, "m/s²"),
            "hard_braking": Unit(seconds, "s per car"),
            **dict.fromkeys(_TIMES, Unit(seconds, "s")),
        }
        if road.measures_in_si:
            known |= dict.fromkeys(_COSTS, Unit(1 / seconds, "g/s"))
    else:
        own_flow: dict[float, str] = {1: "veh/h", 3600: "veh/s" if road.in_metres else "veh/step"}
        per_step = "m/s²" if road.in_metres and seconds == 1 else f"{road.speed_unit} per step"
        known = {
            "flow": Unit(1, own_flow.get(flow, "" if road.in_metres else "veh/step")),
            "density": Unit(1, "veh/m" if road.in_metres else "veh/cell"),
            "length": Unit(1, "m" if road.in_metres else "cells"),
            "mean_speed": Unit(1, "m/s" if road.measures_in_si else road.speed_unit),
            **dict.fromkeys(_TIMES, Unit(1, "s" if road.in_metres and seconds == 1 else "steps")),
            "acceleration_sd": Unit(1, per_step),
            "hard_braking": Unit(1, "steps per car"),
        }
        if road.measures_in_si:
            known |= dict.fromkeys(_COSTS, Unit(1, "g per step"))
    if road.measures_in_si:
        known |= {"top_speed": Unit(1, "m/s"), **dict.fromkeys(_GRAMS_PER_KM, Unit(1, "g/km"))}
    known |= {"controlled_min_ttc": Unit(1, "s"), "controlled_jerk": Unit(1, "m/s³")}
    known |= {"controlled_peak_braking": Unit(1, "m/s²")}
    unit = known.get(name, Unit())
    if unit.name and road.lanes > 1 and name in ("flow", "density"):
        per_lane = name == "density" or road.flow_per_lane
        lanes = "per lane" if per_lane else f"all {road.lanes} lanes"
        return Unit(unit.factor, f"{unit.name}, {lanes}")
    return unit


def metric_label(
    metric: str, road: Scenery, units: object = "cells", in_info: Collection[str] = ()
) -> str:
    """Return a metric's name for a table, with its `unit_name` if the road's tables give those."""
    named = names_units(road, units)
    return Unit(name=unit_name(metric, road, units, in_info) if named else "").label(metric)


def unit_name(
    metric: str, road: Scenery, units: object = "cells", in_info: Collection[str] = ()
) -> str:
    """Return a metric's unit, or what it counts, or "" if neither is known.

    `in_info` names the metrics that the road itself reports. A user's road may give a name such
    as `lane_changes` a meaning of its own, so nothing is said of what that metric counts.
    """
    is_users = metric in in_info and metric != "stopped" and not road.measures_in_si
    counted = "" if is_users else _COUNTED.get(metric, "")
    return unit_of(metric, road, units).name or counted
