"""Calling a TensorDict module as a policy, with the keys that `torchrl_env` gave it in training."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from tensordict import TensorDict
from tensordict.nn import InteractionType, set_interaction_type

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.task.cars import ABSENT
from traffic_gym.policies.runners import Runner
from traffic_gym.policies.torch_modules import evaluating


class TensorDictCaller:
    """Calls a module throughout one episode of each of a runner's roads.

    `group` is the key of the cars' group, such as ("agents",). A module without one was made for a
    single agent, and gets a row for each car. What a module writes under `next` is its memory.
    """

    def __init__(
        self, module: Any, runner: Runner, group: tuple[str, ...], choices: int, deterministic: bool
    ) -> None:
        self._module, self._runner, self._group, self._choices = module, runner, group, choices
        self._mode = InteractionType.DETERMINISTIC if deterministic else InteractionType.RANDOM
        self._like = next(module.parameters(), torch.zeros(()))
        self._shape = sum(batch.size for batch in runner.batches), runner.task.agents
        # The (road, car) index of each of the runner's rows, which SB3's env may interleave.
        ends = np.cumsum([batch.size for batch in runner.batches])[:-1]
        places = np.arange(np.prod(self._shape)).reshape(self._shape)
        self._places = runner.by_row(np.split(places, ends))
        self._memory: dict[Any, torch.Tensor] | None = None

    def __call__(self, rows: Array, new_cars: Array) -> Array:
        """Return an action for each row, given its observation and whether its car is new."""
        by_car = np.argsort(self._places).reshape(self._shape)
        inputs = self._inputs(rows[by_car], new_cars[by_car])
        with (
            evaluating(self._module),
            set_interaction_type(self._mode),
            _sized_for(self._module, self._shape[1]),
        ):
            outputs = self._module(inputs)
        later = outputs.get("next", None)
        self._memory = {} if later is None else dict(later.items(True, True))
        actions = outputs[*self._group, "action"].cpu().numpy().reshape(len(rows), -1)
        is_one_hot = actions.shape[1] == self._choices > 1
        return (actions.argmax(axis=1) if is_one_hot else actions)[self._places]

    def _inputs(self, observations: Array, new_cars: Array) -> TensorDict:
        runner, keys, group = self._runner, self._module.in_keys, self._group
        per_car = {"observation": observations, "is_init": new_cars[..., None]}
        if ((*group, "action_mask") if group else "action_mask") in keys:
            masks = [batch.action_masks(runner.hold) for batch in runner.batches]
            per_car["action_mask"] = np.concatenate(masks)
        if runner.task.has_slots:
            ids = np.concatenate([batch.car_ids() for batch in runner.batches])
            per_car["filled"] = ids[..., None] != ABSENT
            per_car["new_car"] = per_car["is_init"] & per_car["filled"]
        cars = TensorDict({k: self._tensor(v) for k, v in per_car.items()}, self._shape)
        if group:
            inputs = TensorDict({group: cars}, self._shape[:1])
            inputs["is_init"] = self._tensor(np.full((self._shape[0], 1), self._memory is None))
            if "state" in keys:
                inputs["state"] = self._tensor(np.concatenate([b.state() for b in runner.batches]))
        else:
            inputs = cars.reshape(-1)
        is_new = self._tensor(new_cars if group else new_cars.ravel())
        for key, values in (self._first_memory() if self._memory is None else self._memory).items():
            is_per_car = not group or key[: len(group)] == group
            inputs[key] = (
                values.index_put((is_new,), values.new_zeros(())) if is_per_car else values
            )
        self._check_keys(inputs)
        return inputs

    def _first_memory(self) -> dict[Any, torch.Tensor]:
        """Return zeros for BenchMARL's recurrent models. TorchRL's own start from zeros anyway."""
        return {
            key: self._like.new_zeros(*self._shape, part.n_layers, part.hidden_size)
            for part in self._module.modules()
            for key in vars(part).get("rnn_keys", ())
            if key != "is_init"
        }

    def _check_keys(self, inputs: TensorDict) -> None:
        given, written = inputs.keys(True, True), self._module.out_keys
        for key in self._module.in_keys:
            path = key if isinstance(key, tuple) else (key,)
            if key not in given and ("next", *path) not in written:
                raise InputError(
                    f"policy: it reads {key!r}, which torchrl_env does not give. If a transform "
                    "made that key in training, put the transform in front of the policy."
                )

    def _tensor(self, values: Array) -> torch.Tensor:
        dtype = self._like.dtype if values.dtype.kind == "f" else None
        return torch.tensor(values, dtype=dtype, device=self._like.device)


@contextmanager
def _sized_for(module: Any, cars: int) -> Iterator[None]:
    """Let multi-agent networks drive `cars` cars, if all cars share one that sees only its own.

    TorchRL and BenchMARL fix the number of agents, but such a network only uses it for checks.
    """
    networks = [part for part in module.modules() if type(part).__name__.startswith("MultiAgent")]
    sizes = {part: part.n_agents for part in networks if getattr(part, "n_agents", cars) != cars}
    for part, size in sizes.items():
        settings = vars(part)
        if not part.share_params or settings.get("centralized", settings.get("centralised")):
            raise InputError(
                f"policy: it was made for {size} cars, and here {cars} are controlled. Only a "
                "shared, decentralised network can drive another number."
            )
    try:
        for part in sizes:
            part.n_agents = cars
        yield
    finally:
        for part, size in sizes.items():
            part.n_agents = size
