"""Giving each controlled car of one road an env, and wrappers, of its own.

A wrapper expects its `step` to return a result, but the road can move only once every car has
acted. So the calls nest: a car's `step` notes its action and steps the next car's wrappers, and the
last car moves the road. On the way back out, each car reads its row of the result.
"""

from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np

from traffic_gym import guards
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.task.cars import ABSENT, Cars
from traffic_gym.envs import spaces
from traffic_gym.policies.adapters import Adapter, adapter_of, stack_observations
from traffic_gym.policies.agent import Wrap

_FRAMES_PER_CAR = 50  # Stack frames that are allowed for one car's wrappers.


class _CarEnv(gymnasium.Env[Array, Any]):
    def __init__(self, adapter: "CarAdapter", car: int) -> None:
        task = adapter.env.unwrapped._batch.task
        self._adapter, self._car = adapter, car
        self.observation_space = spaces.observation_space(task, 1)
        self.action_space = spaces.action_space(task, 1)
        self.config, self.observation_names = task.config, task.observation_names
        self.render_mode, self.metadata = adapter.env.render_mode, adapter.env.metadata

    def render(self) -> Any:
        return self._adapter.env.render()

    def cars(self) -> Cars:
        """Return the cars as if this were the only controlled one, agent 0."""
        cars = self._adapter.env.unwrapped.cars()
        return replace(cars, agent=np.where(cars.agent == self._car, 0, ABSENT))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        if options:
            raise InputError("wrap: an agent's wrappers cannot choose the start of its episodes.")
        super().reset(seed=seed)
        obs, info = self._adapter.start
        return obs[self._car], dict(info)

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        obs, reward, terminated, truncated, info = self._adapter.result_for(self._car, action)
        return obs[self._car], reward, terminated, truncated, dict(info)


class CarAdapter(Adapter):
    """Presents a road with several controlled cars as one unit per car."""

    def __init__(self, env: Any, wrap: Wrap) -> None:
        super().__init__(env, env.unwrapped._batch.task.agents)
        self._cars = [adapter_of(wrap(_CarEnv(self, car))) for car in range(self.units)]
        self.observation_space = self._cars[0].observation_space
        self.action_space = self._cars[0].action_space
        self._policy_actions: Array | None = None  # None except during a step.

    def reset(self, seed: int) -> Any:
        self.start = self.env.reset(seed=seed)  # The (obs, info) that each car's reset returns.
        self._seed = seed
        self._car_ids = self._slot_cars()
        return self._concatenate([car.reset(seed + index) for index, car in enumerate(self._cars)])

    def step(self, actions: Array) -> tuple[Any, Array, bool]:
        self._policy_actions, self._steps_taken = actions, [0] * self.units
        self._actions: list[Any] = [None] * self.units
        self._road_steps: list[Any] = []
        self._outcomes: list[Any] = [None] * self.units
        try:
            with guards.deeper_stack(_FRAMES_PER_CAR * self.units):
                self._step_car(0)
        finally:
            self._policy_actions = None
        if set(self._steps_taken) != {len(self._road_steps)}:
            raise self._sync_error()
        obs, rewards, ended = zip(*self._outcomes, strict=True)
        renewed = self._reset_new_cars(list(obs))
        return self._concatenate(renewed), np.concatenate(rewards), any(ended)

    @property
    def outermost(self) -> Any:
        return self._cars[0].env

    def close(self) -> None:
        for car in self._cars:
            car.close()

    def _joint_action(self) -> Array:
        several = self.units > 1 and np.size(self._actions[0]) > 1
        return np.stack(self._actions) if several else np.hstack(self._actions)

    def result_for(self, car: int, action: Any) -> Any:
        """Return the road's next step result for `car`. Action repeat must be the same for all."""
        if self._policy_actions is None:
            raise self._sync_error()
        taken, last = self._steps_taken[car], car == self.units - 1
        self._steps_taken[car] += 1
        if taken and not np.array_equal(action, self._actions[car]):
            raise self._sync_error()
        self._actions[car] = action
        if last:
            self._road_steps.append(self.env.step(self._joint_action()))
        elif not taken:
            self._step_car(car + 1)
        if taken >= len(self._road_steps):
            raise self._sync_error()
        return self._road_steps[taken]

    def _slot_cars(self) -> Array:
        """Return the id of the car in each slot: an agent's row, which cars hold in turn.

        In training, `make_sb3_env` resets SB3's wrappers when a new car takes a slot, so they are
        reset here too. Gymnasium's wrappers are not, and for them the result is empty.
        """
        batch = self.env.unwrapped._batch
        matters = batch.task.has_slots and hasattr(self.outermost, "env_is_wrapped")
        return batch.car_ids()[0] if matters else np.zeros(0)

    def _reset_new_cars(self, obs: list[Any]) -> list[Any]:
        before, self._car_ids = self._car_ids, self._slot_cars()
        for car in np.flatnonzero(before != self._car_ids).tolist():
            self.start = self._road_steps[-1][0], self._road_steps[-1][-1]
            obs[car] = self._cars[car].reset(self._seed + car)
        return obs

    def _step_car(self, car: int) -> None:
        assert self._policy_actions is not None
        self._outcomes[car] = self._cars[car].step(self._policy_actions[car : car + 1])

    def _concatenate(self, batches: list[Any]) -> Any:
        if isinstance(batches[0], dict):
            return stack_observations([{k: rows[0] for k, rows in b.items()} for b in batches])
        return np.concatenate(batches)

    def _sync_error(self) -> InputError:
        return InputError(
            "wrap: the cars share one road, so their wrappers must take the same number of steps, "
            "each with one action, and none in reset."
        )
