"""Calling a torch module as a policy."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError


def is_recurrent(module: Any) -> bool:
    layers = torch.nn.RNNBase, torch.nn.RNNCellBase
    return any(isinstance(part, layers) for part in module.modules())


@contextmanager
def evaluating(module: Any) -> Iterator[None]:
    training = [part for part in module.modules() if part.training]
    module.eval()  # Dropout and batch statistics would make a score depend on the batch.
    try:
        with torch.no_grad():
            yield
    finally:
        for part in training:
            part.training = True


def act(
    module: Any, obs: Array, extras: dict[str, Array], size: int, choices: int, deterministic: bool
) -> Array:
    """Return the module's actions for `obs`, which are `size` numbers in all.

    `extras` are further inputs, which the module gets as keyword arguments.
    The module may output the actions, a distribution over them, or `choices` logits per action.
    """
    parameter = next(module.parameters(), torch.zeros(()))
    keywords = {name: torch.tensor(x, device=parameter.device) for name, x in extras.items()}
    inputs = torch.tensor(obs, dtype=parameter.dtype, device=parameter.device)
    with evaluating(module):
        output = module(inputs, **keywords)
    if isinstance(output, torch.Tensor) and choices > 1 and output.numel() == size * choices:
        output = torch.distributions.Categorical(logits=output.reshape(len(obs), -1, choices))
    if isinstance(output, torch.distributions.Distribution):
        return (output.mode if deterministic else output.sample()).cpu().numpy()
    if not isinstance(output, torch.Tensor):
        raise InputError(
            f"policy: {type(module).__name__} returned a {type(output).__name__}. Return logits, a "
            "distribution or actions, or pass a function that picks them out."
        )
    if not deterministic:
        raise InputError(
            f"deterministic: {type(module).__name__} returns actions, which cannot be sampled. "
            "Return logits or a distribution."
        )
    return output.cpu().numpy()
