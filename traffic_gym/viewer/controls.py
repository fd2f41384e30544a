"""Controls: the parts of a car's action, with the words that the page shows for their values."""

from collections.abc import Sequence
from typing import Any, Literal, NotRequired, TypedDict

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.task.task import Task
from traffic_gym.viewer.scene import shipped_road


class Control(TypedDict):
    """One digit of a discrete action ("level", "steering"), or one number of a continuous one."""

    kind: Literal["level", "steering", "pedal", "wheel"]
    label: str
    keys: Literal["vertical", "horizontal", ""]  # The arrow keys that work the control.
    words: NotRequired[list[str]]  # For each value of a digit. A wheel uses those of steering.
    scale: NotRequired[tuple[float, float]]  # A pedal's m/s^2 at -1 and at 1.


_STEERING = ["Keep the lane", "Move left", "Move right"]
_MANNERS = ["Plain manner", "Boundary manner", "Closing up"]


def controls_of(task: Task[Any]) -> list[Control]:
    """Return the controls in the order of the action's digits or numbers."""
    road = None if task.entry.actor else shipped_road(task)
    if road is None:
        return _unnamed_controls(task)
    if not task.action_count:
        pedal = Control(kind="pedal", label="Pedal", keys="vertical", scale=_pedal_scale(road))
        wheel = Control(kind="wheel", label="Steering", keys="horizontal", words=_STEERING)
        return [pedal, wheel][: task.action_numbers]
    unit = task.scenery.speed_unit
    if road == "ring_road":
        words = [f"Cap the speed at {cap:.3g} {unit}" for cap in task.setup.caps]
    else:
        words = [f"Aim for {speed} {unit}" for speed in range(task.action_parts[-1])]
    speed = Control(kind="level", label="Speed", keys="vertical", words=words)
    if road == "cell_motorway":
        return [
            Control(kind="steering", label="Steering", keys="horizontal", words=_STEERING),
            speed,
        ]
    if road == "open_road":
        return [Control(kind="level", label="Manner", keys="horizontal", words=_MANNERS), speed]
    return [speed]


def _pedal_scale(road: str) -> tuple[float, float]:
    # Importing a road loads its kernels, so only the one in use is imported.
    if road == "platoon":
        from traffic_gym.roads.platoon.kernel import DECELERATION
        from traffic_gym.roads.platoon.rules import ACCELERATION

        return DECELERATION, ACCELERATION
    from traffic_gym.roads.convoy.rules import BRAKE, THROTTLE

    return BRAKE, THROTTLE


def _unnamed_controls(task: Task[Any]) -> list[Control]:
    """Return controls that show a user's own actions as plain numbers."""
    count = len(task.action_parts) or task.action_numbers
    controls = []
    for index in range(count):
        label = "Action" if count == 1 else f"Action part {index + 1}"
        control = Control(kind="pedal", label=label, keys="")
        if task.action_parts:
            words = [f"{label}: {value}" for value in range(task.action_parts[index])]
            control.update({"kind": "level", "words": words})
        controls.append(control)
    # The desired speed is a discrete action's last digit.
    first, *others = controls[::-1] if task.action_parts else controls
    first["keys"] = "vertical"
    if others:
        others[0]["keys"] = "horizontal"
    return controls


def action_from(task: Task[Any], values: Sequence[float]) -> Array:
    """Return one car's action, given the value of each of its controls."""
    parts = task.action_parts
    if len(values) == (len(parts) or task.action_numbers):
        if not parts and all(abs(value) <= 1 for value in values):
            return np.reshape(values, task.action_kind.axes)
        if parts and all(value in range(size) for value, size in zip(values, parts, strict=True)):
            return np.asarray(np.ravel_multi_index([int(value) for value in values], parts))
    raise InputError(f"action: {list(values)} does not fit {task.name}'s controls.")
