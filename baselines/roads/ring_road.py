"""RingRoad's rules: no control, jam absorption from road-wide features, and local controllers."""

import numpy as np

from traffic_gym.baselines.roads.ceiling import Ceiling
from traffic_gym.baselines.roads.pi_saturation import pi_saturation_speed
from traffic_gym.baselines.tunable import tunable
from traffic_gym.core.arrays import Array
from traffic_gym.engine.task.view import Rule, View
from traffic_gym.roads.parts.idm import steady_speed
from traffic_gym.roads.ring_road.config import CAR_METRES, STANDING_METRES
from traffic_gym.roads.ring_road.task import RingRoad, SmallRing


def rules(task: RingRoad) -> dict[str, Rule]:
    named: dict[str, Rule] = {"published": _published}
    if task.config.broadcast:
        named |= {"expert": _expert, "tuned": _two_laws}
    if isinstance(task, SmallRing):
        named["tuned"] = _by_own_mean
    return {**named, "pi-saturation": _pi_saturation}


def why_missing(name: str, task: RingRoad) -> str | None:
    if name == "expert":
        return f"{name} needs broadcast=True: it acts on road-wide V2X information."
    return None


def _published(view: View) -> Array:
    return np.full(view.shape, view.task.config.levels)


def _speed_cap_action(view: View, share_of_top_speed: Array) -> Array:
    return np.rint(np.clip(share_of_top_speed, 0, 1) * view.task.config.levels)


@tunable(slow=(0, 1, 0.4))
def _expert(view: View, slow: Array) -> Array:
    """Absorb a jam: drive `slow` while any car stands, so that few cars join the jam."""
    stopped = np.rint(view["stopped_share"] * view.task.config.cars)
    return _speed_cap_action(view, np.where(stopped > 0, slow, 1))


@tunable(
    share=(0, 0.3), slow=(0, 0.4), far=(-0.2, 0.5), fast=(0, 1), mean=(-0.5, 1.5), gap=(-0.2, 0.8)
)
def _two_laws(
    view: View, share: Array, slow: Array, far: Array, fast: Array, mean: Array, gap: Array
) -> Array:
    """Crawl while more than a `share` of the cars stand. Otherwise keep above the mean speed."""
    road = view.task.scenery
    crawling = slow + far * view["stopped_distance"] / road.ring_cells
    flowing = fast + mean * view["mean_speed"] / road.top_speed + gap * view["gap"] / 100
    return _speed_cap_action(view, np.where(view["stopped_share"] > share, crawling, flowing))


@tunable(
    base=(-4, 6, 0),  # The intercept, in m/s.
    own=(0, 1.6, 1),  # The gain on the car's own mean speed over `seconds`.
    seconds=(2, 100, 20),
    gap=(0, 0.6, 0.15),  # The gain on the gap ahead.
    ahead=(-0.5, 1.5, 0.3),  # The gain on the leader's speed minus that mean.
    behind=(-1.5, 0.5, 0),  # The gain on the gap behind.
    most=(4, 15, 15),  # The maximum speed, in m/s.
)
def _by_own_mean(
    view: View,
    base: Array,
    own: Array,
    seconds: Array,
    gap: Array,
    ahead: Array,
    behind: Array,
    most: Array,
) -> Array:
    """Follow the car's own mean speed, corrected by its two gaps and the speed ahead."""
    mean = view.mean("speed", seconds)
    speed = base + own * mean + ahead * (view["ahead1_speed"] - mean)
    speed += gap * view["gap"] + behind * view["behind_gap"]
    return _speed_cap_action(view, np.minimum(speed, most) / view.task.scenery.top_speed)


@tunable(seconds=(2, 200, 38), catch=(0, 12, 1), near=(-20, 30, 7), far=(5, 150, 30))
def _pi_saturation(view: View, seconds: Array, catch: Array, near: Array, far: Array) -> Array:
    bumper_gap = view["gap"] + STANDING_METRES - CAR_METRES
    speed = pi_saturation_speed(view, bumper_gap, view["ahead1_speed"], seconds, catch, near, far)
    return _speed_cap_action(view, speed / view.task.scenery.top_speed)


def ceiling(task: RingRoad) -> Ceiling:
    config, top = task.config, task.scenery.top_speed
    spacing = config.metres / config.cars
    if config.model == "idm":
        speed = steady_speed(spacing - CAR_METRES, config.idm["minGap"], config.idm["tau"], top)
        return Ceiling(speed / top, "the steady flow of identical, evenly spaced drivers", False)
    if config.model == "kkw" and spacing - STANDING_METRES < top:
        return Ceiling((spacing - STANDING_METRES) / top, "no car moves further than its gap")
    return Ceiling(1, "free flow, with every car at its top speed")
