"""The best plan that can be found for an episode of Convoy, knowing its whole future.

A plan is a push on each car's action in each second, on top of a gentle rule for following. It is
improved along the road's gradient, so it is a local optimum.
"""

from typing import Any

import numpy as np

from traffic_gym.baselines.networks.adam import Adam, annealed
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.core.progress import progress_bar
from traffic_gym.engine.factory.tasks import undisturbed
from traffic_gym.engine.policy import Policy
from traffic_gym.engine.task.running_means import RunningMeans
from traffic_gym.engine.task.task import Task
from traffic_gym.roads.convoy.gradient import why_no_gradient
from traffic_gym.roads.convoy.gradient.forward import OFF_THE_BOUNDS
from traffic_gym.roads.convoy.gradient.rollout import Passes, linear_rule
from traffic_gym.roads.convoy.state import Convoys

# Without it, a push would move a car for the rest of the episode. It must be string-stable.
_RULE = {"gap": (0.005, 5.0), "speed": (-0.0125, 0.0), "speed_difference": (0.25, 0.0)}
_UPDATES, _RATE, _PUSH_SECONDS = 250, 0.1, 1.0


class Foresight(Policy):
    """It plans from the road's true state, and then hands in its actions like any policy."""

    why_by_name = "it plans each episode in advance, knowing the leader's whole drive"

    def notes(self, task: Task[Any]) -> tuple[str, ...]:
        return ("knows the future, and is no bound: a better plan may exist",)

    def begin(self, roads: Convoys) -> None:
        task, plans = undisturbed(self._task), []
        passes = Passes(task, [linear_rule(task, _RULE)])
        with progress_bar("Planning") as update:
            for road in range(len(roads.key)):
                update(road, len(roads.key))
                plans.append(_planned(passes, roads, road, task.scenery.step_seconds))
        self._actions = iter(np.stack(plans, axis=1))

    def _fit(self, task: Task[Any]) -> None:
        if why := why_no_gradient(task):
            raise InputError(f"policy: foresight plans along the road's gradient, and {why}.")

    def _act(self, rows: Array, means: RunningMeans) -> Array:
        return next(self._actions).reshape(rows.shape[:-1])


def _planned(passes: Passes, roads: Convoys, road: int, step_seconds: float) -> Array:
    """(step, agent) actions."""
    from scipy.interpolate import BSpline

    times = np.arange(len(passes.pushes)) * step_seconds / _PUSH_SECONDS
    between = BSpline.design_matrix(times, np.arange(-1.0, times[-1] + 3), 1).astype(np.float32)
    pushes = np.zeros((between.shape[1], passes.pushes.shape[1]), np.float32)
    back = between.T.tocsr()
    adam = Adam(pushes.size)
    for update in range(_UPDATES + 1):
        passes.pushes[:] = between @ pushes
        passes.play(roads, road)
        slopes = back @ passes.differentiate(OFF_THE_BOUNDS)[1]
        adam.step(pushes.ravel(), slopes.ravel(), annealed(_RATE, update / _UPDATES))
    return passes.tape.actions.clip(-1, 1)
