"""Stern et al.'s PI controller with saturation, in metres and seconds. A gap is between bumpers."""

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.task.view import View


def pi_saturation_speed(
    view: View, gap: Array, ahead: Array, seconds: Array, catch: Array, near: Array, far: Array
) -> Array:
    """Return the controller's commanded speed, behind a leader at the speed `ahead`.

    The target is the car's own mean speed over `seconds`, plus up to `catch` as the gap grows
    from `near` to `far`. At a short gap, the command blends into the leader's speed.
    """
    speed = view["speed"]
    catching_up = catch * np.clip((gap - near) / np.maximum(far - near, 1), 0, 1)
    target = view.mean(speed, seconds) + catching_up
    alpha = np.clip((gap - np.maximum(2 * (ahead - speed), 4)) / 2, 0, 1)
    beta = 1 - alpha / 2
    return view.mean(alpha * target + (1 - alpha) * ahead, view.task.scenery.step_seconds / beta)
