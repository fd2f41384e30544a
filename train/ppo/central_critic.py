"""`mappo`'s critic, and the advantages that it gives to the controlled cars' actions.

One car's action is lost in the noise of a whole road's reward. So where that reward is a sum over
the cars, the critic values every car's own part, and an action is credited with the advantages of
the cars near it. Elsewhere the critic gives the road one value, of the team's reward.
"""

from typing import NamedTuple

import numpy as np

from traffic_gym.baselines.networks.adam import Adam
from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.task.cars import ABSENT, gather_columns, match_columns
from traffic_gym.train.ppo.actor_critic import clip_gradient, slices
from traffic_gym.train.ppo.dense import Dense, as_columns
from traffic_gym.train.ppo.surroundings import FEATURES, Surroundings, credit, surroundings_of

_HIDDEN = (32, 32)
_LEAST_SPREAD = 0.1  # Added to an input's standard deviation, in case it was rare at first.


class Moment(NamedTuple):
    """What the critic keeps of one step. A row is a car, or with one central value a road."""

    inputs: Array  # (row, input)
    rewards: Array  # (row,): earned in the step that follows.
    next_rows: Array  # (row,): its row after that step, or -1 for a car that has left.
    cars: Surroundings


class CarValues:
    """The record of one batch's rollout, for a value for each car."""

    def __init__(self, batch: Batch, context: Array, window: tuple[float, float]) -> None:
        self._batch, self._context, self._window = batch, context, window
        self.moments: list[Moment] = []
        self._cars = batch.cars()
        self._begin_decision()

    @staticmethod
    def inputs(policy_inputs: int, context: int) -> int:
        return FEATURES + context

    def after_road_step(self) -> None:
        """Add up each car's reward. A decision may be held for several steps of the road."""
        batch = self._batch
        self._cars = batch.cars()
        rewards = batch.task._rewards_by_car(batch.roads.state, self._cars)
        self._earned += self._carried(rewards, 0.0)
        self._steps += 1

    def after_decision(self, policy_rows: Array, team_rewards: Array) -> None:
        """Complete the last moment, if there is one, and begin the next."""
        found = surroundings_of(self._batch, self._cars)
        if self.moments:
            last = self.moments[-1]
            present = last.cars.rows != ABSENT
            rows = last.cars.rows[present]
            last.rewards[rows] = self._earned[present] / self._steps
            last.next_rows[rows] = self._carried(found.rows, ABSENT)[present]
        inputs = found.features
        if len(self._context):
            inputs = np.hstack([inputs, np.tile(self._context, (len(inputs), 1))])
        blank = np.zeros(len(inputs), np.float32), np.full(len(inputs), ABSENT)
        self.moments.append(Moment(inputs, *blank, found))
        self._begin_decision()

    def credit(self, moment: Moment, advantages: Array) -> Array:
        return credit(moment.cars, advantages, *self._window)

    def _begin_decision(self) -> None:
        self._ids, self._steps = self._cars.id, 0
        self._earned: Array = np.zeros(self._ids.shape)

    def _carried(self, values: Array, for_gone: float) -> Array:
        """Reorder the present cars' (road, car) values as the cars stood at the last decision."""
        if not self._batch.task.has_slots:
            return values
        return gather_columns(values, match_columns(self._cars.id, self._ids), for_gone)


class RoadValues:
    """The record of one batch's rollout, for one value for each road.

    The critic sees the mean and the mean square over a road's cars, of their surroundings and of
    the policy's inputs. So it takes any number of cars.
    """

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self.moments: list[Moment] = []

    @staticmethod
    def inputs(policy_inputs: int, context: int) -> int:
        return 2 * (FEATURES + policy_inputs)

    def after_road_step(self) -> None:
        pass

    def after_decision(self, policy_rows: Array, team_rewards: Array) -> None:
        batch = self._batch
        found = surroundings_of(batch, batch.cars())
        if self.moments:
            self.moments[-1].rewards[:] = team_rewards
        # The row after the last is all zeros, and stands for an absent car.
        around = np.pad(found.features, ((0, 1), (0, 0)))[found.rows]
        seen = policy_rows.reshape(batch.size, batch.task.agents, -1)
        parts = [(part**power).mean(axis=1) for part in (around, seen) for power in (1, 2)]
        blank = np.zeros(batch.size, np.float32), np.arange(batch.size)
        self.moments.append(Moment(np.hstack(parts), *blank, found))

    def credit(self, moment: Moment, advantages: Array) -> Array:
        return advantages[:, None].repeat(self._batch.task.agents, axis=1)


def advantages_of(
    moments: list[Moment], values: list[Array], gamma: float, gae_lambda: float
) -> list[Array]:
    """Return each row's generalised advantage estimate, for all moments but the last.

    Rewards must be centred. A car that leaves is then given an average future, of 0.
    """
    found, later = [], np.zeros_like(values[-1])
    for step in reversed(range(len(moments) - 1)):
        moment = moments[step]
        future = np.append(values[step + 1] + np.float32(gae_lambda) * later, np.float32(0))
        earned = moment.rewards * (moment.next_rows != ABSENT)
        later = earned + np.float32(gamma) * future[moment.next_rows] - values[step]
        found.append(later)
    return found[::-1]


class Critic:
    """A value network, whose inputs are standardised by the first that it sees."""

    def __init__(self, inputs: int, random: np.random.Generator) -> None:
        widths = [inputs, *_HIDDEN, 1]
        vectors = np.zeros((3, Dense.size(widths)), np.float32)
        self.weights, self.gradient, self._chunk_gradient = vectors
        self._network = Dense(widths, self.weights, self._chunk_gradient, "relu")
        self._network.initialize(np.ones(1), random)
        self.optimizer = Adam(len(self.weights))
        self.scaling = np.zeros((2, inputs, 1), np.float32)  # The mean, and 1 / spread.

    def values(self, rows: Array) -> Array:
        if len(rows) and not self.scaling.any():
            self.scaling[..., 0] = rows.mean(axis=0), 1 / (rows.std(axis=0) + _LEAST_SPREAD)
        values = np.empty(len(rows), np.float32)
        for chunk in slices(len(rows), self._network.max_rows):
            values[chunk] = self._forward(rows[chunk])
        return values

    def differentiate(self, rows: Array, returns: Array) -> float:
        """Return the mean squared error, and write its gradient to `gradient`."""
        self.gradient[:], squares = 0, 0.0
        for chunk in slices(len(rows), self._network.max_rows):
            errors = self._forward(rows[chunk]) - returns[chunk]
            self._network.backward(errors[None])
            self.gradient += self._chunk_gradient
            squares += float(errors @ errors)
        self.gradient *= 2 / len(rows)
        return squares / len(rows)

    def learn(self, rows: Array, returns: Array, rate: float) -> float:
        loss = self.differentiate(rows, returns)
        clip_gradient(self.gradient)
        self.optimizer.step(self.weights, self.gradient, rate)
        return loss

    def _forward(self, rows: Array) -> Array:
        columns = as_columns(rows)
        columns -= self.scaling[0]
        columns *= self.scaling[1]
        return self._network.forward(columns)[0]
