"""Yamamoto et al.'s six driving rules ("running types"), and an expert that meters the entrance."""

from functools import partial

import numpy as np

from traffic_gym.baselines.tunable import tunable
from traffic_gym.core.arrays import Array
from traffic_gym.engine.task.view import Rule, View
from traffic_gym.roads.open_road.rules import PLAIN, RUNNING_TYPES, SPEEDS, TOP_SPEED, USUAL_SPEED
from traffic_gym.roads.open_road.task import OpenRoadTask


def rules(task: OpenRoadTask) -> dict[str, Rule]:
    named = {
        name: partial(_running_type, manner=manner, fluctuation=fluctuation)
        for name, (manner, fluctuation) in RUNNING_TYPES.items()
    }
    scripted = {"expert": _linear, "tuned": _linear}
    return {"published": named["nb-nf"], **scripted, **named, "constant": _constant}


def _constant(view: View) -> Array:
    return np.full(view.shape, PLAIN * SPEEDS + TOP_SPEED)


def _running_type(view: View, manner: int, fluctuation: int) -> Array:
    speed = np.full(view.shape, USUAL_SPEED)
    for sixteenths in (1, fluctuation):  # The speed (section III-A), then its fluctuation (III-B).
        draw = view.random.integers(16, size=view.shape, dtype=np.int8)
        speed = speed + (draw >= 16 - sixteenths) - (draw < sixteenths)
    return manner * SPEEDS + speed


@tunable(
    base=(1.5, 4, 2.4),  # The intercept. The next five are gains on features.
    gap=(0, 1, 0.23),
    own=(0, 1, 0.32),
    ahead=(-0.6, 0.6, -0.13),
    behind=(-0.5, 1.5, 0.35),
    position=(-0.5, 3, 1.07),
    entrance=(0, 0.2, 0),  # The fraction of the road that counts as its entrance.
    entering=(0, 4, 2),  # The fixed speed on that stretch.
)
def _linear(
    view: View,
    base: Array,
    gap: Array,
    own: Array,
    ahead: Array,
    behind: Array,
    position: Array,
    entrance: Array,
    entering: Array,
) -> Array:
    """Drive at a speed that is linear in the features, and fitted to be slow near the entrance."""
    place = view["position"] / view.task.config.length
    speed = (
        base
        + gap * (view["gap"] - 2)
        + own * (view["last_move"] - 2)
        + ahead * (view["ahead_last_move"] - 2)
        + behind * view["behind_taken"]
        + position * (place - 0.5)
    )
    speed = np.where(place < entrance, entering, speed)
    return PLAIN * SPEEDS + np.clip(np.rint(speed), 0, TOP_SPEED)
