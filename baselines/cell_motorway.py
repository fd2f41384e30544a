"""The autonomous cars of Malerczyk et al., and an expert that eases off before jams."""

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.task.view import Rule, View
from traffic_gym.roads.cell_motorway.kernel import SPEEDS
from traffic_gym.roads.cell_motorway.rules import (
    GO_LEFT,
    GO_RIGHT,
    KEEP,
    RIGHT_LANE,
    ROOM_AHEAD_LEFT,
)
from traffic_gym.roads.cell_motorway.task import MotorwayTask


def rules(task: MotorwayTask) -> dict[str, Rule]:
    return {
        "published": _autonomous,
        "expert": expert,
        "autonomous": _autonomous,
        "time-to-collision": _time_to_collision,
    }


def _steer(view: View) -> tuple[Array, Array]:
    """The speed a car would like, and a lane change that makes no follower brake."""
    wish = np.minimum(view["speed"] + 1, view["v_max"])
    on_right, ahead = view["lane"] == RIGHT_LANE, view["other_gap_ahead"]
    overtakes = (view["own_gap_ahead"] < wish) & (ahead >= ROOM_AHEAD_LEFT)
    wants = np.where(on_right, overtakes, ahead >= wish)
    follower = view["other_speed_behind"]
    slack = view["other_gap_behind"] - follower
    polite = (slack >= 0) & (slack + np.minimum(wish, ahead) >= follower)
    changes = wants & polite & (view["beside_free"] == 1)
    return wish, np.where(changes, np.where(on_right, GO_LEFT, GO_RIGHT), KEEP)


def _on_chosen_lane(view: View, steering: Array, name: str) -> Array:
    return np.where(steering == KEEP, view[f"own_{name}"], view[f"other_{name}"])


def _autonomous(view: View) -> Array:
    wish, steering = _steer(view)
    gap, leader = (_on_chosen_lane(view, steering, name) for name in ("gap_ahead", "speed_ahead"))
    adapted = np.minimum(wish, np.maximum(leader, 1))
    return steering * SPEEDS + np.where(gap < 2 * wish - leader, adapted, wish)


def _time_to_collision(view: View) -> Array:
    """Another reading of the paper: take the leader's speed when it is two steps from being hit."""
    wish, steering = _steer(view)
    gap, leader = (_on_chosen_lane(view, steering, name) for name in ("gap_ahead", "speed_ahead"))
    closing = (wish > leader) & (gap <= 2 * (wish - leader))
    return steering * SPEEDS + np.where(closing, leader, wish)


def expert(view: View) -> Array:
    wish, steering = _steer(view)
    stopped = _on_chosen_lane(view, steering, "stopped_ahead")
    distance = _on_chosen_lane(view, steering, "stopped_distance")
    approach = np.maximum(distance // (3 * np.maximum(stopped, 1)), 1)
    return steering * SPEEDS + np.where(stopped > 0, np.minimum(wish, approach), wish)
