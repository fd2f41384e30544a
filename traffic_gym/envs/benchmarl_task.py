"""A task in the form that BenchMARL's `Experiment` takes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from benchmarl.environments import TaskClass
from tensordict import TensorDictBase
from torchrl.data import Composite
from torchrl.envs import EnvBase, Transform

from traffic_gym.engine.batch.rows import Reward
from traffic_gym.engine.factory.tasks import with_fields
from traffic_gym.engine.task.config import all_fields
from traffic_gym.engine.task.task import Task
from traffic_gym.envs.torchrl_env import GROUP, TrafficTorchRLEnv


class TrafficTask(TaskClass):
    """Makes a task's TorchRL envs, and tells BenchMARL which of their keys is which.

    `config` holds the fields, `reward` and `hold`. BenchMARL logs it, and lets users edit it.
    """

    def __init__(self, task: Task[Any], reward: Reward, hold: int, threads: int) -> None:
        super().__init__(task.name, {**all_fields(task.config), "reward": reward, "hold": hold})
        self._task, self._threads = task, threads

    def get_env_fun(
        self, num_envs: int, continuous_actions: bool, seed: int | None, device: str | torch.device
    ) -> Callable[[], EnvBase]:
        fields, own = dict(self.config), all_fields(self._task.config).items()
        settings = fields.pop("reward"), fields.pop("hold"), self._threads, "rgb_array", device
        task = with_fields(self._task, dict(pair for pair in fields.items() if pair not in own))
        return partial(TrafficTorchRLEnv, task, num_envs, seed, *settings)

    def supports_continuous_actions(self) -> bool:
        return not self._task.action_count

    def supports_discrete_actions(self) -> bool:
        return bool(self._task.action_count)

    def max_steps(self, env: EnvBase) -> int:
        return -(-env.config.horizon // self.config["hold"])

    def has_render(self, env: EnvBase) -> bool:
        return True

    def group_map(self, env: EnvBase) -> dict[str, list[str]]:
        return env.group_map

    def observation_spec(self, env: EnvBase) -> Composite:
        return _spec_of_cars(env, "observation")

    def state_spec(self, env: EnvBase) -> Composite:
        return Composite(state=env.full_observation_spec_unbatched["state"].clone())

    def action_mask_spec(self, env: EnvBase) -> Composite | None:
        return _spec_of_cars(env, "action_mask") if self._task.action_count else None

    def action_spec(self, env: EnvBase) -> Composite:
        return env.full_action_spec_unbatched

    def info_spec(self, env: EnvBase) -> None:
        return None

    def get_env_transforms(self, env: EnvBase) -> list[Transform]:
        is_per_car = self._task.has_slots and self.config["reward"] == "local"
        return [_EndWithEachCar()] if is_per_car else []

    @staticmethod
    def env_name() -> str:
        return "traffic_gym"


def _spec_of_cars(env: EnvBase, key: str) -> Composite:
    """Return one road's spec with nothing but one key of the group."""
    group = env.full_observation_spec_unbatched[GROUP]
    return Composite({GROUP: Composite({key: group[key].clone()}, shape=group.shape)})


class _EndWithEachCar(Transform):
    """Marks a row as `done` when its car changes, so that no car gets another's rewards.

    The row is truncated and not terminated, which would teach a car to stay on the road. The flag
    is declared as an observation, so that TorchRL does not reset the road for it.
    """

    def _step(self, before: TensorDictBase, after: TensorDictBase) -> TensorDictBase:
        changed = after[GROUP, "new_car"] | (after[GROUP, "filled"] != before[GROUP, "filled"])
        return after.set((GROUP, "done"), changed | after["done"].unsqueeze(-2))

    def _reset(self, before: TensorDictBase, after: TensorDictBase) -> TensorDictBase:
        return after.set((GROUP, "done"), torch.zeros_like(after[GROUP, "filled"]))

    def transform_observation_spec(self, spec: Composite) -> Composite:
        spec[GROUP, "done"] = spec[GROUP, "filled"].clone()
        return spec
