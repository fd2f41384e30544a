"""The six running types of Yamamoto et al., and an expert that meters the entrance."""

from functools import partial

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.task.view import Rule, View
from traffic_gym.roads.open_road.rules import PLAIN, RUNNING_TYPES, SPEEDS, TOP_SPEED, USUAL_SPEED
from traffic_gym.roads.open_road.task import OpenRoadTask


def rules(task: OpenRoadTask) -> dict[str, Rule]:
    named = {
        name: partial(_running_type, manner=manner, fluctuation=fluctuation)
        for name, (manner, fluctuation) in RUNNING_TYPES.items()
    }
    return {"published": named["nb-nf"], "expert": expert, **named}


def _running_type(view: View, manner: int, fluctuation: int) -> Array:
    speed = np.full(view.shape, USUAL_SPEED)
    for sixteenths in (1, fluctuation):
        draw = view.random.integers(16, size=view.shape, dtype=np.int8)
        speed = speed + (draw >= 16 - sixteenths) - (draw < sixteenths)
    return manner * SPEEDS + speed


def expert(view: View) -> Array:
    """A fitted linear rule: slow near the entrance, steady elsewhere."""
    speed = (
        2.4
        + 0.23 * (view["gap"] - 2)
        + 0.32 * (view["last_move"] - 2)
        - 0.13 * (view["ahead_last_move"] - 2)
        + 0.35 * view["behind_taken"]
        + 1.07 * (view["position"] / view.task.config.length - 0.5)
    )
    return PLAIN * SPEEDS + np.clip(np.rint(speed), 0, TOP_SPEED)
