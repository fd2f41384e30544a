"""A batch as a table with one row per controlled car, for training a policy that cars share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import choose, refused
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.compiler.outputs import REWARD
from traffic_gym.engine.task.features import aggregate_measures
from traffic_gym.engine.task.task import Task

Reward = Literal["team", "local"]


class RowStep(NamedTuple):
    observations: Array  # (row, ...)
    rewards: Array  # (row,): the mean over the repeated steps.
    measures: Array  # (measure, road), aggregated over the repeated steps as in evaluation.
    team_rewards: Array  # (road,): the sum over the repeated steps.


@dataclass(frozen=True)
class CarRows:
    """The layout of the rows: `road * cars + car`, or `car * roads + road` if interleaved."""

    reward: Reward = "team"
    hold: int = 1  # The number of steps for which an action is repeated.
    interleave: bool = False

    def of(self, by_car: Array) -> Array:
        """Flatten (road, car, ...) to (row, ...)."""
        by_car = by_car.swapaxes(0, 1) if self.interleave else by_car
        return by_car.reshape(-1, *by_car.shape[2:])

    def step(
        self, batch: Batch, actions: Array, after_each: Callable[[], None] | None = None
    ) -> RowStep:
        """Repeat validated actions, one per row, for `hold` steps or until the horizon."""
        if self.interleave:
            by_car = actions.reshape(batch.task.agents, batch.size, -1)
            actions = np.ascontiguousarray(by_car.swapaxes(0, 1))
        actions, local = actions.reshape(batch.no_actions.shape), self.reward == "local"
        local_sums, held = np.zeros(actions.shape[:2] if local else 0), 0
        sums: Any = 0.0
        while held == 0 or (held < self.hold and not batch.any_truncated):
            observations, measures = batch.step(actions)
            sums = sums + measures
            if local:
                local_sums += batch.local_rewards()
            if after_each:
                after_each()
            held += 1
        team = sums[REWARD]
        measures = (
            measures if held == 1 else aggregate_measures(batch.task.metrics, sums, measures, held)
        )
        agents = batch.task.agents
        rewards = local_sums / held if local else (team / held)[:, None].repeat(agents, axis=1)
        return RowStep(self.of(observations), self.of(rewards), measures, team)


def checked_reward(reward: str, task: Task[Any]) -> Reward:
    if choose("reward", reward, ("team", "local")) == "team":
        return "team"
    if task.entry.reward_change and not task.has_local_reward:
        raise refused(
            "reward",
            f"the local one would replace {task.name}'s own. Use 'team', or give that a term for "
            "each car.",
        )
    if not task.has_local_reward:
        raise refused("reward", f"{task.name} has no local one. Use 'team'.")
    return "local"
