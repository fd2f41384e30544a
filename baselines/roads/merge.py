"""Merge's scripted policies: "published" is no control, and the others ease off before a jam."""

import numpy as np

from traffic_gym import kit
from traffic_gym.baselines.roads.ceiling import Ceiling
from traffic_gym.baselines.tunable import tunable
from traffic_gym.roads.merge.task import MergeTask


def rules(task: object) -> dict[str, kit.Rule]:
    return {
        "published": _published,
        "expert": _expert,
        "tuned": _holding_back,
        "constant": _published,
    }


def _published(view: kit.View) -> kit.Array:
    return np.full(view.shape, view.task.config.v_max)


# `steps_a_car` is the steps that a jam takes to clear, per stopped car.
@tunable(steps_a_car=(1, 10, 4))  # (low, high, value before tuning)
def _expert(view: kit.View, steps_a_car: kit.Array) -> kit.Array:
    stopped, v_max = view["stopped_ahead"], view.task.config.v_max
    approach = view["stopped_distance"] // (steps_a_car * np.maximum(stopped, 1))
    return np.where(stopped > 0, np.clip(approach, 1, v_max), v_max)


@tunable(
    steps_a_car=(1, 12, 4),
    steps=(0, 60, 0),  # A fixed delay, added to the time that the jam takes to clear.
    least=(0, 1.5, 1),  # The minimum speed.
    own=(0, 1, 0),  # The gain on the car's own speed.
    behind=(0, 0.3, 0),  # The gain on the number of stopped cars behind.
    reach=(40, 300, 300),  # A jam this many cells away or more is ignored.
)
def _holding_back(
    view: kit.View,
    steps_a_car: kit.Array,
    steps: kit.Array,
    least: kit.Array,
    own: kit.Array,
    behind: kit.Array,
    reach: kit.Array,
) -> kit.Array:
    """Reach a jam only once it has cleared, but go on sooner if a queue has formed behind."""
    stopped, distance = view["stopped_ahead"], view["stopped_distance"]
    approach = distance / np.maximum(steps + steps_a_car * stopped, 1)
    speed = np.maximum(approach + own * view["speed"] + behind * view["stopped_behind"], least)
    v_max = view.task.config.v_max
    return np.where((stopped > 0) & (distance < reach), np.minimum(np.floor(speed), v_max), v_max)


def ceiling(task: MergeTask) -> Ceiling:
    return Ceiling(task.config.p_entrance + task.config.p_ramp, "the whole demand is served")
