"""The inputs that are appended to an observation: its running means, and then the context.

The context is the values of the config fields that training draws at random. Recipes call it
`told`, because the policy is told those values.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from traffic_gym.baselines.networks.inputs import Context, MeanInputs
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.task.running_means import RunningMeans
from traffic_gym.engine.variants.traffic import Traffic
from traffic_gym.policies.sb3_zip import added_inputs
from traffic_gym.storage.files import PathLike, user_path


def told_observation(model: PathLike) -> Callable[[Traffic], Array]:
    """Return an observation function that appends the extra inputs that a trained model expects.

    These are running means of the observation, and the values of randomised config fields (the
    recipe's `told`). The means are of the true observation: sensor noise and delay come after them.

    Args:
        model: The path of the model.zip.

    Example:
        register("Told", base="PaceCar", observation=told_observation("runs/told/model.zip"))
        PPO.load("runs/told/model.zip", make_sb3_env("Told", cars=16))
    """
    means, context = added_inputs(user_path(model))
    if not (context.names or means.width):
        raise InputError(f"{model}: it has no context inputs (told). Give it the task's own env.")
    return partial(_with_means, means, context) if means.width else partial(with_inputs, context)


def with_inputs(context: Context, traffic: Traffic) -> Array:
    return context.append_to(
        traffic.observation.reshape(*traffic.action.shape[:2], -1), traffic.config
    )


def _with_means(inputs: MeanInputs, context: Context, traffic: Traffic) -> Array:
    by_car = traffic.action.shape[:2]
    seen = traffic.observation.reshape(*by_car, -1)

    def updated(last: Array) -> Array:
        means = RunningMeans(traffic._task.scenery.step_seconds, [last.reshape(-1, inputs.width)])
        return inputs.of(seen.reshape(-1, seen.shape[-1]), means).reshape(last.shape)

    means = traffic._update_memory(
        "means", np.full((*by_car, inputs.width), np.nan, np.float32), updated
    )
    return context.append_to(np.concatenate([seen, means], axis=-1), traffic.config)


class BatchMemory:
    """The running means of a batch's cars in one episode. Enter it once per policy step."""

    def __init__(self, batch: Batch, action_repeat: int = 1) -> None:
        self._batch = batch
        self._means = RunningMeans(batch.task.scenery.step_seconds * action_repeat)
        self._car_ids: Array | None = None

    def __enter__(self) -> RunningMeans:
        """Return the means. On an open road, first reset each row that a new car has taken."""
        is_first = self._car_ids is None
        if self._batch.task.has_slots and (is_first or self._means.kept):
            before, self._car_ids = self._car_ids, self._batch.car_ids().ravel()
            if not is_first:
                self._means.forget(self._car_ids != before)
        return self._means

    def __exit__(self, error: object, *details: object) -> None:
        if error is None:
            self._means.end_step()
