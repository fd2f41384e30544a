"""The autonomous cars of Malerczyk et al., and rules that ease off before jams or sort lanes."""

from typing import Any

import numpy as np

from traffic_gym.baselines.roads.ceiling import Ceiling
from traffic_gym.baselines.tunable import tunable
from traffic_gym.core.arrays import Array
from traffic_gym.engine.task.view import Rule, View
from traffic_gym.roads.cell_motorway.kernel import SPEEDS
from traffic_gym.roads.cell_motorway.rules import (
    GO_LEFT,
    GO_RIGHT,
    KEEP,
    RIGHT_LANE,
    ROOM_AHEAD_LEFT,
    TOP_SPEED,
)
from traffic_gym.roads.cell_motorway.task import MotorwayTask


def rules(task: MotorwayTask) -> dict[str, Rule]:
    return {
        "published": _autonomous,
        "expert": _expert,
        "tuned": _anticipating,
        "autonomous": _autonomous,
        "time-to-collision": _time_to_collision,
        "constant": _constant,
        "lane-sorting": _lane_sorting,
    }


def _constant(view: View) -> Array:
    return np.full(view.shape, KEEP * SPEEDS + TOP_SPEED)


def _steer(view: View) -> tuple[Array, Array]:
    """Return the desired speed (eq. 1) and the steering, by eqs. 6, 7 and 10."""
    desired = np.minimum(view["speed"] + 1, view["v_max"])
    return desired, _change_lane(view, desired, view["own_gap_ahead"] < desired, desired, 0)


def _change_lane(view: View, desired: Array, held_up: Array, right_gap: Array, slack: Any) -> Array:
    """Steer left if `held_up`, or right if that gap is `right_gap` or more. Cut nobody off."""
    on_right, ahead = view["lane"] == RIGHT_LANE, view["other_gap_ahead"]
    wants = np.where(on_right, held_up & (ahead >= ROOM_AHEAD_LEFT), ahead >= right_gap)
    follower = view["other_speed_behind"]
    margin = view["other_gap_behind"] - follower  # Section 2.5 looks at this step and the next.
    polite = (margin >= 0) & (margin + np.minimum(desired, ahead) >= follower + slack)
    changes = wants & polite & (view["beside_free"] == 1)
    return np.where(changes, np.where(on_right, GO_LEFT, GO_RIGHT), KEEP)


def _on_chosen_lane(view: View, steering: Array, name: str) -> Array:
    return np.where(steering == KEEP, view[f"own_{name}"], view[f"other_{name}"])


def _autonomous(view: View) -> Array:
    """Adapt to a close leader's speed: our reading of section 2.5, which gives no formula."""
    desired, steering = _steer(view)
    gap, leader = (_on_chosen_lane(view, steering, name) for name in ("gap_ahead", "speed_ahead"))
    adapted = np.minimum(desired, np.maximum(leader, 1))
    return steering * SPEEDS + np.where(gap < 2 * desired - leader, adapted, desired)


def _time_to_collision(view: View) -> Array:
    """Take the leader's speed within two steps of a collision: another reading of section 2.5."""
    desired, steering = _steer(view)
    gap, leader = (_on_chosen_lane(view, steering, name) for name in ("gap_ahead", "speed_ahead"))
    closing = (desired > leader) & (gap <= 2 * (desired - leader))
    return steering * SPEEDS + np.where(closing, leader, desired)


# `steps_a_car` is the steps that a jam takes to clear, per stopped car.
@tunable(steps_a_car=(0.5, 8, 3))  # (low, high, value before tuning)
def _expert(view: View, steps_a_car: Array) -> Array:
    desired, steering = _steer(view)
    stopped = _on_chosen_lane(view, steering, "stopped_ahead")
    distance = _on_chosen_lane(view, steering, "stopped_distance")
    approach = np.maximum(distance // (steps_a_car * np.maximum(stopped, 1)), 1)
    return steering * SPEEDS + np.where(stopped > 0, np.minimum(desired, approach), desired)


@tunable(
    steps_a_car=(0.5, 6, 3),
    spare=(-3, 10, 1),  # Cells short of the jam that the car aims for.
    least=(0, 1.5, 1),  # The minimum speed when approaching a jam.
    early=(-2, 10, 0),  # Extra cells of gap at which a car already wants to overtake.
    room=(-2, 10, 0),  # Extra cells of gap that it needs to return to the right lane.
    jam=(0, 12, 0),  # Cells of bias against the lane with more stopped cars.
    slack=(-6, 3, 0),  # Extra cells left to the follower in the new lane.
    sorting=(0, 8, 0),  # Cells of bias to the left lane, per unit of top speed above 5.
)
def _anticipating(
    view: View,
    steps_a_car: Array,
    spare: Array,
    least: Array,
    early: Array,
    room: Array,
    jam: Array,
    slack: Array,
    sorting: Array,
) -> Array:
    """Ease off as the expert does. Fast cars also keep left, and all avoid a jammed lane."""
    desired = np.minimum(view["speed"] + 1, view["v_max"])
    jam_bias = jam * np.sign(view["other_stopped_ahead"] - view["own_stopped_ahead"])
    left_bias = sorting * (view["v_max"] - 5)
    held_up = view["own_gap_ahead"] < desired + early + left_bias - jam_bias
    steering = _change_lane(view, desired, held_up, desired + room + left_bias + jam_bias, slack)
    return steering * SPEEDS + _ease_off(view, steering, desired, steps_a_car, spare, least)


def _ease_off(
    view: View, steering: Array, speed: Array, steps_a_car: Array, spare: Array, least: Any
) -> Array:
    """Lower `speed` so that the car reaches a jam on its chosen lane only once it has cleared."""
    stopped = _on_chosen_lane(view, steering, "stopped_ahead")
    distance = _on_chosen_lane(view, steering, "stopped_distance") - spare
    approach = np.maximum(distance / (steps_a_car * np.maximum(stopped, 1)), least)
    return np.where(stopped > 0, np.minimum(speed, np.rint(approach)), speed)


@tunable(
    sorting=(-12, 12, 3.7),  # The bias to the left lane, per unit of top speed above `pivot`.
    pivot=(3, 7, 4.3),  # Cars of this top speed use both lanes.
    most=(0, 20, 5.6),  # The largest bias.
    early=(-1, 5, 0),  # Cells of gap beyond its desired speed that still count for a lane.
    ahead=(-0.5, 0.8, 0),  # The gain on the speed of a lane's leader.
    stopping=(0, 12, 3.5),  # The extra cost of a lane on which the car would have to stop.
    politeness=(0, 8, 2.5),  # The cost of each cell by which the new follower must brake.
    margin=(-2, 3, 0),  # Extra cells left to that follower.
    behind=(-0.1, 0.3, 0.07),  # The gain on the empty cells behind.
    threshold=(-3, 5, 0),  # The advantage that a lane change must exceed.
    patience=(-0.5, 1.5, 0),  # The rise of that threshold, per unit of top speed above 5.
    drop=(0, 1, 0.2),  # The speed that a slow car on the wrong lane gives up, per unit of bias.
    drop_fast=(0, 1, 0),  # The same for a car whose top speed is above `pivot`.
    crawl=(1, 4, 1.2),  # The minimum speed of either.
    follow=(0, 1.5, 0.65),  # The gain on the leader's speed, in the cap on a car's speed.
    extra=(0, 7, 2),  # The intercept of that cap.
    steps_a_car=(0.5, 8, 2.5),
    spare=(-3, 12, 3.5),
)
def _lane_sorting(
    view: View,
    sorting: Array,
    pivot: Array,
    most: Array,
    early: Array,
    ahead: Array,
    stopping: Array,
    politeness: Array,
    margin: Array,
    behind: Array,
    threshold: Array,
    patience: Array,
    drop: Array,
    drop_fast: Array,
    crawl: Array,
    follow: Array,
    extra: Array,
    steps_a_car: Array,
    spare: Array,
) -> Array:
    """Sort the cars into lanes by top speed. A negative `sorting` puts the slow ones on the left.

    As in MOBIL, a car changes lanes if its bias and its own gain outweigh the follower's loss. A
    car that is stuck on the wrong lane slows down, so that a gap on the other lane comes by.
    """
    v_max, on_right = view["v_max"], view["lane"] == RIGHT_LANE
    desired = np.minimum(view["speed"] + 1, v_max)
    bias = np.clip(sorting * (v_max - pivot), -most, most) * np.where(on_right, 1, -1)

    def worth(lane: str) -> Array:
        gap, gap_behind = view[f"{lane}_gap_ahead"], view[f"{lane}_gap_behind"]
        room = np.minimum(desired + early, gap) - stopping * (gap == 0) + behind * gap_behind
        return room + ahead * view[f"{lane}_speed_ahead"]

    braking = np.maximum(view["other_speed_behind"] - view["other_gap_behind"] + margin, 0)
    advantage = bias + worth("other") - worth("own") - politeness * braking
    changes = (advantage > threshold + patience * (v_max - 5)) & (view["beside_free"] == 1)
    steering = np.where(changes, np.where(on_right, GO_LEFT, GO_RIGHT), KEEP)

    gap, leader = (_on_chosen_lane(view, steering, name) for name in ("gap_ahead", "speed_ahead"))
    following = np.maximum(0.4 * gap + follow * leader + extra, 1)
    waiting = np.maximum(v_max - np.where(v_max > pivot, drop_fast, drop) * bias * ~changes, crawl)
    speed = np.minimum(desired, np.rint(np.minimum(following, waiting)))
    return steering * SPEEDS + _ease_off(view, steering, speed, steps_a_car, spare, 1)


def ceiling(task: MotorwayTask) -> Ceiling:
    mean_top_speed = float(np.sum(1 - task.setup.v_max_cumulative))
    return Ceiling(mean_top_speed / (SPEEDS - 1), "free flow, with every car at its top speed")
