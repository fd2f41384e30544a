"""The best plan that can be found for an episode of Convoy, knowing its whole future.

A plan is an offset to each car's action in each second, on top of a gentle car-following rule. It
is optimised by gradient descent through the road, so it is a local optimum.
"""

from typing import Any

import numpy as np

from traffic_gym.baselines.networks.adam import Adam, cosine_decay
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.core.progress import progress_bar
from traffic_gym.engine.factory.tasks import undisturbed
from traffic_gym.engine.policy import Policy
from traffic_gym.engine.task.running_means import RunningMeans
from traffic_gym.engine.task.task import Task
from traffic_gym.roads.convoy.gradient import why_no_gradient
from traffic_gym.roads.convoy.gradient.penalties import BOUND_PENALTIES
from traffic_gym.roads.convoy.gradient.rollout import DifferentiableRollout, linear_rule
from traffic_gym.roads.convoy.state import Convoys

# The rule's (gain, target) for each observed column. Without its feedback, an offset would displace
# a car for good. The rule must be string-stable.
_RULE = {"gap": (0.005, 5.0), "speed": (-0.0125, 0.0), "speed_difference": (0.25, 0.0)}
_UPDATES, _RATE = 250, 0.1  # Adam's number of steps, and its initial learning rate.
_KNOT_SECONDS = 1.0  # The time between a plan's offsets, which are interpolated linearly.


class Foresight(Policy):
    """Plans each episode from the road's true state, then replays the actions like any policy."""

    why_by_name = "it plans each episode in advance, knowing the leader's whole drive"

    def notes(self, task: Task[Any]) -> tuple[str, ...]:
        return ("knows the future, and is no bound: a better plan may exist",)

    def begin(self, roads: Convoys) -> None:
        task, plans = undisturbed(self._task), []
        rollout = DifferentiableRollout(task, [linear_rule(task, _RULE)])
        with progress_bar("Planning") as update:
            for road in range(len(roads.key)):
                update(road, len(roads.key))
                plans.append(_plan(rollout, roads, road, task.scenery.step_seconds))
        self._actions = iter(np.stack(plans, axis=1))

    def _fit(self, task: Task[Any]) -> None:
        if why := why_no_gradient(task):
            raise InputError(f"policy: foresight plans along the road's gradient, and {why}.")

    def _act(self, rows: Array, means: RunningMeans) -> Array:
        return next(self._actions).reshape(rows.shape[:-1])


def _plan(rollout: DifferentiableRollout, roads: Convoys, road: int, step_seconds: float) -> Array:
    """Optimise one road's offsets, and return the resulting (step, agent) actions."""
    from scipy.interpolate import BSpline

    times = np.arange(len(rollout.action_offsets)) * step_seconds / _KNOT_SECONDS
    spline = BSpline.design_matrix(times, np.arange(-1.0, times[-1] + 3), 1).astype(np.float32)
    offsets = np.zeros((spline.shape[1], rollout.action_offsets.shape[1]), np.float32)
    transposed = spline.T.tocsr()
    adam = Adam(offsets.size)
    for update in range(_UPDATES + 1):
        rollout.action_offsets[:] = spline @ offsets
        rollout.run(roads, road)
        gradient = transposed @ rollout.differentiate(BOUND_PENALTIES)[1]
        adam.step(offsets.ravel(), gradient.ravel(), cosine_decay(_RATE, update / _UPDATES))
    return rollout.tape.actions.clip(-1, 1)
