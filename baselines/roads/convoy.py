"""The rule baselines of Convoy and Freeway: a human driver, and published controllers.

On Freeway a controller keeps its lane, or steers by MOBIL if its constant `steers` is above 0.5.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from traffic_gym.baselines.foresight import Foresight
from traffic_gym.baselines.roads.pi_saturation import pi_saturation_speed
from traffic_gym.baselines.tunable import Tunable, tunable
from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import on_arrays
from traffic_gym.engine.task.view import Rule, View
from traffic_gym.roads.convoy.config import MOBIL
from traffic_gym.roads.convoy.rules import BRAKE, LEAST_GAP, THROTTLE
from traffic_gym.roads.convoy.state import CAR, TOP_SPEED
from traffic_gym.roads.convoy.task import Convoy
from traffic_gym.roads.parts.idm import idm_share, mobil_gain
from traffic_gym.roads.parts.stopper import follower_stopper

_idm_share, _mobil_gain, _stopper_speed = map(on_arrays, (idm_share, mobil_gain, follower_stopper))
PLANNERS = {"foresight": Foresight}
# The v1 tasks penalise jerk, so their best gains are small, and are searched on a log scale.
_GENTLE_RANGES: dict[str, dict[str, Any]] = {
    "acc": {"k1": (0.001, 0.4, "log"), "k2": (0.02, 3, "log")},
    "bilateral": {"kd": (1e-6, 0.05, "log"), "kv": (0.005, 1.5, "log"), "kc": (0.001, 1.5, "log")},
}


def rules(task: Convoy) -> dict[str, Rule]:
    named = {"constant": _constant, "acc": _acc, "bilateral": _bilateral}
    named |= {"follower-stopper": _follower_stopper, "pi-saturation": _pi_saturation}
    for name, ranges in _GENTLE_RANGES.items() if task.road.is_v1 else ():
        named[name] = replace(named[name], ranges={**named[name].ranges, **ranges})
    if task.action_numbers > 1:
        steering = partial(_with_steering, task.scenery.lanes > 1)
        keeping = {name: steering(rule, 0) for name, rule in named.items()}
        named = keeping | {f"{name}-mobil": steering(rule, 1) for name, rule in named.items()}
    return {"published": _human, **named}


def _with_steering(has_lanes: bool, rule: Tunable, steers: float) -> Tunable:
    """Add the constant `steers`. Tuning may turn steering on, but never off."""
    values = {**rule.constants, "steers": steers}
    ranges = {**rule.ranges, "steers": (0.6 * steers, 1)} if has_lanes else rule.ranges
    return replace(rule, ranges=ranges, first_guess=values, constants=values)


def _idm(view: View, speed: Array, ahead: Array, gap: Array) -> Array:
    idm = view.task.config.idm
    driver = idm["minGap"], idm["tau"], 0.5 / np.sqrt(idm["accel"] * idm["decel"])
    situation = speed, ahead, np.maximum(gap, LEAST_GAP)
    return idm["accel"] * _idm_share(*situation, 1 / TOP_SPEED, *driver)


def _mobil(view: View, politeness: float, least_gain: float) -> Array:
    """Return MOBIL's choice: 1 left, -1 right or 0. It assumes one IDM for all the cars."""
    speed, gains = view["speed"], []
    here = _idm(view, speed, view["ahead_speed"], view["gap"])
    for side in ("left", "right"):
        ahead, behind = view[f"{side}_speed_ahead"], view[f"{side}_speed_behind"]
        front, rear = view[f"{side}_gap_ahead"], view[f"{side}_gap_behind"]
        follower = _idm(view, behind, speed, rear), _idm(view, behind, ahead, rear + CAR + front)
        gain = _mobil_gain(_idm(view, speed, ahead, front), here, *follower, politeness)
        gains.append(np.where(view[f"{side}_free"] == 1, gain, -np.inf))
    left, right = gains
    return np.where(np.maximum(left, right) > least_gain, np.where(left > right, 1, -1), 0)


def _action(view: View, acceleration: ArrayLike, steers: ArrayLike) -> Array:
    request = np.broadcast_to(acceleration, view.shape)
    pedal = np.clip(request / np.where(request > 0, THROTTLE, BRAKE), -1, 1)
    if "lane" not in view:
        return pedal
    may_steer = np.greater(steers, 0.5)
    steering = _mobil(view, *MOBIL) * may_steer if may_steer.any() else np.zeros(view.shape)
    return np.stack([pedal, steering], axis=-1)


def _human(view: View) -> Array:
    """Drive by the IDM and MOBIL. Like the humans, it accelerates for the lane it steers to."""
    ahead, gap = view["ahead_speed"], view["gap"]
    if "lane" not in view:
        return _action(view, _idm(view, view["speed"], ahead, gap), 0)
    steering = _mobil(view, *view.task.config.mobil)
    for side, taken in (("left", steering > 0), ("right", steering < 0)):
        ahead = np.where(taken, view[f"{side}_speed_ahead"], ahead)
        gap = np.where(taken, view[f"{side}_gap_ahead"], gap)
    action = _action(view, _idm(view, view["speed"], ahead, gap), 0)
    action[..., 1] = steering
    return action


@tunable(pull=(0, 1.5, 0.1))
def _constant(view: View, pull: Array, steers: ArrayLike = 0) -> Array:
    """Ask for a constant acceleration, and rely on the road's safety limits to restrain it."""
    return _action(view, pull, steers)


@tunable(k1=(0, 0.4, 0.3), s0=(-60, 60, 0), headway=(0, 10, 1), k2=(0, 3, 0.4))
def _acc(
    view: View, k1: Array, s0: Array, headway: Array, k2: Array, steers: ArrayLike = 0
) -> Array:
    """Adaptive cruise control with a constant time headway."""
    gap_error = view["gap"] - s0 - headway * view["speed"]
    return _action(view, k1 * gap_error + k2 * view["speed_difference"], steers)


@tunable(kd=(0, 0.05, 1), kv=(0, 1.5, 1), kc=(0, 1.5, 1), seconds=(0.5, 60, 16))
def _bilateral(
    view: View, kd: Array, kv: Array, kc: Array, seconds: Array, steers: ArrayLike = 0
) -> Array:
    """Keep midway between the cars ahead and behind, near the running mean of the speed ahead."""
    speed = view["speed"]
    centring = kd * (view["gap"] - view["behind_gap"])
    damping = kv * (view["speed_difference"] - (speed - view["behind_speed"]))
    cruising = kc * (view.mean("ahead_speed", seconds) - speed)
    return _action(view, centring + damping + cruising, steers)


@tunable(
    k=(0.05, 2, 1), seconds=(1, 120, 30), recent=(0, 1, 0), above=(-4, 4, 0), catch=(0, 0.06, 0)
)
def _follower_stopper(
    view: View,
    k: Array,
    seconds: Array,
    recent: Array,
    above: Array,
    catch: Array,
    steers: ArrayLike = 0,
) -> Array:
    """Track FollowerStopper's command with gain `k`.

    Its desired speed blends the leader's mean speed over `seconds` and, with weight `recent`,
    over 4 s. To that it adds `above` m/s, and `catch` per metre of gap.
    """
    gap, speed, ahead = view["gap"], view["speed"], view["ahead_speed"]
    blend = (1 - recent) * view.mean(ahead, seconds) + recent * view.mean(ahead, 4)
    desired = np.maximum(blend + above + catch * gap, 0)
    return _action(view, k * (_stopper_speed(gap, speed, ahead, desired) - speed), steers)


@tunable(k=(0.05, 2, 1), seconds=(1, 120, 38), catch=(0, 12, 1), near=(0, 80, 7), far=(10, 250, 30))
def _pi_saturation(
    view: View,
    k: Array,
    seconds: Array,
    catch: Array,
    near: Array,
    far: Array,
    steers: ArrayLike = 0,
) -> Array:
    command = pi_saturation_speed(view, view["gap"], view["ahead_speed"], seconds, catch, near, far)
    return _action(view, k * (command - view["speed"]), steers)
