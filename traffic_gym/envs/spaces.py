"""A task's Gymnasium spaces."""

from typing import Any

import numpy as np
from gymnasium import spaces

from traffic_gym.engine.task.task import Task

# The attribute that marks an action space whose env has handed out action masks. An SB3 model keeps
# that space, in its zip too, so evaluation can tell whether the model was trained on those masks.
MASKED = "traffic_gym_masks"


def observation_space(task: Task[Any], agents: int) -> spaces.Box:
    shape = task.observation_shape if agents == 1 else (agents, *task.observation_shape)
    return spaces.Box(-1, 1, shape, np.float32)


def action_space(task: Task[Any], agents: int) -> spaces.Space[Any]:
    if not task.action_count:
        axes = task.action_kind.axes
        return spaces.Box(-1, 1, axes if axes and agents == 1 else (agents, *axes), np.float32)
    if agents == 1:
        return spaces.Discrete(task.action_count)
    return spaces.MultiDiscrete(np.full(agents, task.action_count))
