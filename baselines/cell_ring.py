"""NaSch, ExNS and GNS (Ishikawa and Arai) as desired speeds, and two experts."""

import re
from functools import partial

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.task.view import Rule, View
from traffic_gym.roads.cell_ring.observer import SECTION_VIEW
from traffic_gym.roads.cell_ring.task import RingTask

_ABSORBING_SPEED = 2
_CROWDED_SPEED = 2
_HOLD_BACK = 5


def rules(task: RingTask) -> dict[str, Rule]:
    config = task.config
    named: dict[str, Rule] = {"nasch": _nasch, "exns": partial(_gns, depth=0)}
    named["gns-0"] = named["exns"]
    named |= {f"gns-{k}": partial(_gns, depth=k) for k in range(1, config.share + 1)}
    own = named[f"gns-{config.share}" if config.rule == "gns" else config.rule]
    return {"published": own, **({"expert": expert} if config.broadcast else {}), **named}


def why_missing(name: str, task: RingTask) -> str | None:
    if depth := re.fullmatch(r"gns-(\d+)", name):
        return f"{name} needs share of at least {depth[1]}; it is {task.config.share}."
    return "expert needs broadcast=True: it acts on road-wide news." if name == "expert" else None


def _wish(view: View, car: str) -> Array:
    return np.minimum(view[f"{car}speed"] + 1, view.task.config.v_max)


def _nasch(view: View) -> Array:
    return np.minimum(_wish(view, ""), view["gap"])


def _gns(view: View, depth: int) -> Array:
    """The paper's recursion, from the farthest car that it consults back to this one."""
    cars = ["", *(f"ahead{k}_" for k in range(1, depth + 2))]
    wishes, gaps = [_wish(view, car) for car in cars], [view[f"{car}gap"] for car in cars]
    speed = np.minimum(wishes[-1], gaps[-1])
    for k in reversed(range(depth + 1)):
        if k < depth:  # Sharing ends at the first car that is not connected.
            unshared = np.minimum(wishes[k + 1], gaps[k + 1])
            speed = np.where(view[f"{cars[k + 1]}connected"], speed, unshared)
        speed = np.minimum(wishes[k], gaps[k] + np.maximum(speed - 1, 0))
    return speed


def expert(view: View) -> Array:
    v_max = view.task.config.v_max
    if "in_section" not in view:  # Jam absorption: starve the jam of cars until it is gone.
        stopped = np.rint(view["stopped_share"] * view.task.config.cars)
        return np.where(stopped > 0, min(_ABSORBING_SPEED, v_max), v_max)
    # Metering: while the section is crowded, wait short of it, with room for a run-up.
    near = view["section_near"]
    room = np.where(near < SECTION_VIEW, near, view["section_distance"]) - _HOLD_BACK
    crowded = (view["section_slowest"] <= _CROWDED_SPEED) & (view["section_cars"] > 0)
    return np.where(crowded & (room >= 0), np.minimum(room, v_max), v_max)
