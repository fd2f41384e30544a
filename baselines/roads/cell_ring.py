"""NaSch, ExNS and GNS as policies, and experts that absorb jams or meter the noisy section.

ExNS and GNS are Ishikawa and Arai's extensions of NaSch, in which a car anticipates its leaders'
moves. The section is the stretch of the ring in which cars slow down at random.
"""

import re
from functools import partial

import numpy as np

from traffic_gym.baselines.roads.ceiling import Ceiling
from traffic_gym.baselines.tunable import tunable
from traffic_gym.core.arrays import Array
from traffic_gym.engine.task.view import Rule, View
from traffic_gym.roads.cell_ring.kernel import SECTION_VIEW
from traffic_gym.roads.cell_ring.task import RingTask


def rules(task: RingTask) -> dict[str, Rule]:
    config = task.config
    named: dict[str, Rule] = {"nasch": _nasch, "exns": partial(_gns, depth=0)}
    named["gns-0"] = named["exns"]
    named |= {f"gns-{k}": partial(_gns, depth=k) for k in range(1, config.share + 1)}
    named["constant"] = _constant
    background_rule = named[f"gns-{config.share}" if config.rule == "gns" else config.rule]
    in_section = "in_section" in task.feature_names
    scripted = {"expert": _metering if in_section else _absorption}
    scripted["tuned"] = _absorption_by_distance
    if in_section:
        scripted["tuned"] = _spaced_metering if config.rule == "gns" else _metering_by_a_queue
    return {"published": background_rule, **(scripted if config.broadcast else {}), **named}


def why_missing(name: str, task: RingTask) -> str | None:
    if depth := re.fullmatch(r"gns-(\d+)", name):
        return f"{name} needs share of at least {depth[1]}; it is {task.config.share}."
    if name in ("expert", "tuned"):
        return f"{name} needs broadcast=True: it acts on road-wide V2X information."
    return None


def _constant(view: View) -> Array:
    return np.full(view.shape, view.task.config.v_max)


def _desired_speed(view: View, prefix: str) -> Array:
    return np.minimum(view[f"{prefix}speed"] + 1, view.task.config.v_max)


def _nasch(view: View) -> Array:
    return np.minimum(_desired_speed(view, ""), view["gap"])  # Malerczyk et al., eqs. 1 and 2.


def _gns(view: View, depth: int) -> Array:
    """Unroll CHANGE SPEED (Ishikawa and Arai, Fig. 4), from the farthest car consulted backward."""
    cars = ["", *(f"ahead{k}_" for k in range(1, depth + 2))]
    desired, gaps = [_desired_speed(view, car) for car in cars], [view[f"{car}gap"] for car in cars]
    speed = np.minimum(desired[-1], gaps[-1])  # Step II-b, whose 1 is subtracted below.
    for k in reversed(range(depth + 1)):
        if k < depth:  # Step II-a, which ends at the first car that is not connected.
            unshared = np.minimum(desired[k + 1], gaps[k + 1])
            speed = np.where(view[f"{cars[k + 1]}connected"], speed, unshared)
        speed = np.minimum(desired[k], gaps[k] + np.maximum(speed - 1, 0))
    return speed


def _as_speed(view: View, speed: Array) -> Array:
    return np.clip(np.rint(speed), 0, view.task.config.v_max)


def _any_stopped(view: View) -> Array:
    return np.rint(view["stopped_share"] * view.task.config.cars) > 0


@tunable(slow=(0, 5, 2))
def _absorption(view: View, slow: Array) -> Array:
    """Absorb a jam: drive `slow` while any car stands, so that few cars join the jam."""
    return _as_speed(view, np.where(_any_stopped(view), slow, view.task.config.v_max))


@tunable(slow=(0, 4), far=(0, 5), share=(-5, 2), gap=(-3, 3), own=(-0.5, 0.8))
def _absorption_by_distance(
    view: View, slow: Array, far: Array, share: Array, gap: Array, own: Array
) -> Array:
    """Absorb a jam at a speed that is linear in its distance and size, the gap and own speed."""
    config = view.task.config
    room = (far * view["stopped_distance"] + gap * view["gap"]) / config.length
    speed = slow + room + share * view["stopped_share"] + own * view["speed"]
    return _as_speed(view, np.where(_any_stopped(view), speed, config.v_max))


def _section_distance(view: View) -> Array:
    near = view["section_near"]
    return np.where(near < SECTION_VIEW, near, view["section_distance"])


@tunable(crowded=(0, 5, 2), hold_back=(0, 15, 5))
def _metering(view: View, crowded: Array, hold_back: Array) -> Array:
    """Wait `hold_back` cells before the section while a car in it has speed <= `crowded`."""
    room = _section_distance(view) - np.rint(hold_back)
    waits = (view["section_slowest"] <= crowded) & (view["section_cars"] > 0) & (room >= 0)
    return _as_speed(view, np.where(waits, room, view.task.config.v_max))


@tunable(crowded=(0, 5), hold_back=(0, 15), fast=(0.85, 1), nearest=(0, 0.7), span=(0, 0.4))
def _metering_by_a_queue(
    view: View, crowded: Array, hold_back: Array, fast: Array, nearest: Array, span: Array
) -> Array:
    """Meter as the expert does. At a mean speed above `fast`, also stop far from the section.

    The short queue behind then lets its cars out evenly spaced, as the section can take them.
    `fast` is a fraction of `v_max`. The car stops between `nearest` and `nearest + span` of the
    ring's length before the section.
    """
    config = view.task.config
    beyond = view["section_distance"] / config.length - nearest
    stops = (view["mean_speed"] > fast * config.v_max) & (beyond > 0) & (beyond < span)
    return np.where(stops, 0, _metering.function(view, crowded, hold_back))


@tunable(crowded=(0, 5), hold_back=(0, 15), reach=(0, 60), base=(-1, 4), gap=(0, 1), ahead=(0, 1.2))
def _spaced_metering(
    view: View,
    crowded: Array,
    hold_back: Array,
    reach: Array,
    base: Array,
    gap: Array,
    ahead: Array,
) -> Array:
    """Meter as the expert does, and keep a distance until `reach` cells before the section."""
    following = _as_speed(view, base + gap * view["gap"] + ahead * view["ahead1_speed"])
    applies = (_section_distance(view) >= reach) & (view["in_section"] == 0)
    desired = _metering.function(view, crowded, hold_back)
    return np.where(applies, np.minimum(desired, following), desired)


def ceiling(task: RingTask) -> Ceiling:
    config = task.config
    slowdown = 0 if task.scenery.noisy_cells or config.noisy_cells == 0 else config.p
    free, room = config.v_max - slowdown, config.length / config.cars - 1
    if config.rule == "nasch" and room < free:
        return Ceiling(room / config.v_max, "no car moves further than its gap")
    return Ceiling(free / config.v_max, "free flow, with every car at its top speed")
