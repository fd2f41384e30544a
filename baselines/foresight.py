"""The best plan that can be found for an episode of Convoy, knowing its whole future.

A plan is an offset to each car's action in each second, on top of a gentle car-following rule. It
is optimised by gradient descent through the road, so it is a local optimum.
"""

import warnings
from functools import partial
from typing import Any

import numpy as np

from traffic_gym.baselines.networks.adam import Adam, cosine_decay
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.core.progress import progress_bar
from traffic_gym.engine.compiler.outputs import REWARD
from traffic_gym.engine.factory.tasks import undisturbed
from traffic_gym.engine.policy import Policy
from traffic_gym.engine.runtime.bare_roads import BareRoads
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
_MAX_GRADIENT = 1e6  # A usual one is below 10. Behind unstable drivers it grows until it overflows.
_UPDATES_PER_CANDIDATE = 10  # If the gradient explodes, the best of the plans this far apart wins.
_EXPLODED = (
    "could not optimise every plan, as the road's gradient explodes among these drivers. It plays "
    "the best finite plan that it met, which may be poor. A shorter step_seconds may help"
)


class Foresight(Policy):
    """Plans each episode from the road's true state, then replays the actions like any policy."""

    why_by_name = "it plans each episode in advance, knowing the leader's whole drive"

    def __init__(self, task: Task[Any]) -> None:
        super().__init__(task)
        self._exploded_on: list[Any] = []  # Configs. The copies that play share this list.

    def notes(self, task: Task[Any]) -> tuple[str, ...]:
        exploded = [_EXPLODED] * (task.config in self._exploded_on)
        return "knows the future, and is no bound: a better plan may exist", *exploded

    def begin(self, roads: Convoys) -> None:
        task, plans = undisturbed(self._task), []
        rollout = DifferentiableRollout(task, [linear_rule(task, _RULE)])
        with progress_bar("Planning") as update:
            for road in range(len(roads.key)):
                update(road, len(roads.key))
                plan, has_exploded = _plan(task, rollout, roads, road)
                plans.append(plan)
                if has_exploded and self._task.config not in self._exploded_on:
                    self._exploded_on.append(self._task.config)
                    warnings.warn(f"foresight {_EXPLODED}.", stacklevel=1)
        self._actions = iter(np.stack(plans, axis=1))

    def _fit(self, task: Task[Any]) -> None:
        if why := why_no_gradient(task):
            raise InputError(f"policy: foresight plans along the road's gradient, and {why}.")

    def _act(self, rows: Array, means: RunningMeans) -> Array:
        return next(self._actions).reshape(rows.shape[:-1])


def _plan(
    task: Task[Any], rollout: DifferentiableRollout, roads: Convoys, road: int
) -> tuple[Array, bool]:
    """Return one road's optimised (step, agent) actions, and whether the gradient exploded."""
    from scipy.interpolate import BSpline

    def actions_of(offsets: Array) -> Array:
        rollout.action_offsets[:] = spline @ offsets
        rollout.run(roads, road)
        return rollout.tape.actions.clip(-1, 1)

    times = np.arange(len(rollout.action_offsets)) * task.scenery.step_seconds / _KNOT_SECONDS
    spline = BSpline.design_matrix(times, np.arange(-1.0, times[-1] + 3), 1).astype(np.float32)
    offsets = np.zeros((spline.shape[1], rollout.action_offsets.shape[1]), np.float32)
    transposed = spline.T.tocsr()
    adam, candidates, has_exploded = Adam(offsets.size), [], False
    for update in range(_UPDATES + 1):
        actions = actions_of(offsets)
        if update % _UPDATES_PER_CANDIDATE == 0:
            candidates.append(offsets.copy())
        gradient = transposed @ rollout.differentiate(BOUND_PENALTIES)[1]
        if not np.abs(gradient).max() <= _MAX_GRADIENT:
            gradient = np.nan_to_num(gradient).clip(-_MAX_GRADIENT, _MAX_GRADIENT)
            has_exploded = True
        adam.step(offsets.ravel(), gradient.ravel(), cosine_decay(_RATE, update / _UPDATES))
    if has_exploded:  # The descent may then have gone uphill.
        actions = max(map(actions_of, candidates), key=partial(_return_of, task, roads, road))
    return actions, has_exploded


def _return_of(task: Task[Any], roads: Convoys, road: int, actions: Array) -> float:
    """Play (step, agent) actions on a copy of one road, and return the sum of the rewards."""
    copy = BareRoads(task, 1)
    for own, given in zip(copy.state, roads, strict=True):
        own[0] = given[road]
    steps = actions.astype(copy.no_actions.dtype).reshape(-1, *copy.no_actions.shape)
    return float(sum(copy.step(step)[1][REWARD, 0] for step in steps))
