"""The native, batched TorchRL env."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from tensordict import TensorDict, TensorDictBase
from torchrl.data import Binary, Bounded, Categorical, Composite, Unbounded
from torchrl.envs import EnvBase

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.batch.batch import Options
from traffic_gym.engine.batch.global_state import STATE_COLUMNS
from traffic_gym.engine.batch.rows import Reward
from traffic_gym.engine.batch.seeds import Seeds
from traffic_gym.engine.task.cars import ABSENT
from traffic_gym.engine.task.task import Task
from traffic_gym.envs.shell import ManyRoadShell

GROUP = "agents"
_DONE_KEYS = ("done", "terminated", "truncated")


class TrafficTorchRLEnv(ManyRoadShell, EnvBase):
    """A TorchRL env whose batch is the roads, with the layout of TorchRL's VMAS wrapper."""

    def __init__(
        self,
        task: Task[Any],
        roads: int,
        seed: Seeds,
        reward: Reward,
        hold: int,
        threads: int,
        render_mode: str | None,
        device: str | torch.device = "cpu",
    ) -> None:
        EnvBase.__init__(self, device=device)
        self._open(task, roads, render_mode, threads, reward, hold)
        self.batch_size = torch.Size([self._batch.size])
        self.group_map = {GROUP: [f"car_{agent}" for agent in range(task.agents)]}
        self._next_seed, self._car_ids = seed, np.full((roads, task.agents), ABSENT)
        self._make_specs(task)

    def _make_specs(self, task: Task[Any]) -> None:
        roads, cars = (self._batch.size,), (self._batch.size, task.agents)

        def in_group(**specs: Any) -> Composite:
            return Composite({GROUP: Composite(specs, shape=cars)}, shape=roads)

        def flags(*shape: int) -> Categorical:
            return Categorical(2, shape, dtype=torch.bool)

        per_car = {
            "observation": Bounded(-1, 1, (*cars, *task.observation_shape), dtype=torch.float32)
        }
        if task.action_count:
            action = Categorical(task.action_count, cars)
            per_car["action_mask"] = Binary(shape=(*cars, task.action_count), dtype=torch.bool)
        else:
            action = Bounded(-1, 1, (*cars, task.action_numbers), dtype=torch.float32)
        if task.has_slots:
            per_car |= {"filled": flags(*cars, 1), "new_car": flags(*cars, 1)}
        observed = in_group(**per_car)
        observed["state"] = Bounded(
            -1, 1, (*roads, STATE_COLUMNS * self._max_cars), dtype=torch.float32
        )
        self.full_observation_spec = observed
        self.full_action_spec = in_group(action=action)
        self.full_reward_spec = in_group(reward=Unbounded((*cars, 1), dtype=torch.float32))
        self.full_done_spec = Composite({key: flags(*roads, 1) for key in _DONE_KEYS}, shape=roads)

    def _set_seed(self, seed: int | None) -> None:
        self._next_seed = seed

    def _reset(
        self, tensordict: TensorDictBase | None, seed: Seeds = None, options: Options = None
    ) -> TensorDict:
        flags = None if tensordict is None else tensordict.get("_reset", None)
        mask = None if flags is None or flags.all() else flags.cpu().numpy().ravel()
        if mask is not None and self._rows.hold > 1:
            raise InputError("_reset: with hold, all roads keep in step. Reset them all.")
        seed = self._next_seed if seed is None else seed
        observations, _ = self._restart(seed, options, mask)
        self._next_seed = None
        self._car_ids[slice(None) if mask is None else mask] = ABSENT
        return self._output(observations)

    def _step(self, tensordict: TensorDictBase) -> TensorDict:
        batch, given = self._started("step"), tensordict.get((GROUP, "action"), None)
        if given is None:
            raise InputError(f"action: the tensordict has none under {(GROUP, 'action')}.")
        actions = batch.check(given.detach().cpu().numpy())
        rows, rewards, _, _ = self._rows.step(batch, actions)
        cars = batch.size, batch.task.agents
        rewards = rewards.astype(np.float32).reshape(*cars, 1)
        return self._output(rows.reshape(*cars, *rows.shape[1:]), reward=rewards)

    def _resumed(self, observations: Array) -> TensorDict:
        self._car_ids[:] = ABSENT
        return self._output(observations)

    def _output(self, observations: Array, **per_car: Array) -> TensorDict:
        batch = self._batch
        per_car["observation"] = observations
        if batch.task.action_count:
            per_car["action_mask"] = batch.action_masks(self._rows.hold)
        if batch.task.has_slots:
            before, self._car_ids = self._car_ids, batch.car_ids()
            per_car["filled"] = (self._car_ids != ABSENT)[..., None]
            per_car["new_car"] = per_car["filled"] & (self._car_ids != before)[..., None]
        ended = batch.truncated()[:, None]
        per_road = dict(zip(_DONE_KEYS, (ended, np.zeros_like(ended), ended.copy()), strict=True))
        output = self._tensordict({**per_road, "state": batch.state(self._max_cars)})
        output.set(GROUP, self._tensordict(per_car, batch.task.agents))
        if self.render_mode == "human":
            self._pictures()
        return output

    def _tensordict(self, arrays: Mapping[str, Array], *cars: int) -> TensorDict:
        tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
        return TensorDict(tensors, (self._batch.size, *cars), self.device)

    def render(self) -> Any:
        """Return the first road's frame, in the env's `render_mode`."""
        return self._pictures(1)[0] if self.render_mode else None

    def close(self, *, raise_if_closed: bool = True) -> None:
        self._viewer.close()
        super().close(raise_if_closed=raise_if_closed)
