"""The running means of all cars of a batch that a learner steps."""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.stepping.slots import cars_in_slots
from traffic_gym.engine.task.running_means import RunningMeans


class BatchMemory:
    """For one episode. `steps_held` of the road's steps pass between two of the policy's."""

    def __init__(self, batch: Batch, steps_held: int = 1) -> None:
        self._batch = batch
        self._means = RunningMeans(batch.task.scenery.step_seconds * steps_held)
        self._car_ids: Array | None = None

    def __enter__(self) -> RunningMeans:
        """The means for the present step, in which each new car starts afresh."""
        is_first = self._car_ids is None
        if self._batch.task.has_slots and (is_first or self._means.kept):
            before, self._car_ids = self._car_ids, cars_in_slots(self._batch.roads).ravel()
            if not is_first:
                self._means.forget(self._car_ids != before)
        return self._means

    def __exit__(self, error: object, *details: object) -> None:
        if error is None:
            self._means.end_step()
