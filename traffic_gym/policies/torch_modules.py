"""Turning what a torch module returns into actions."""

from typing import Any

import torch

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError


def act(module: Any, seen: Array, actions: int, choices: int, deterministic: bool) -> Array:
    """`actions` actions. The module returns them, a distribution, or `choices` logits for each."""
    like = next(module.parameters(), torch.zeros(()))
    training = [part for part in module.modules() if part.training]
    module.eval()  # Dropout and batch statistics would make a score depend on the batch.
    try:
        with torch.no_grad():
            found = module(torch.tensor(seen, dtype=like.dtype, device=like.device))
    finally:
        for part in training:
            part.training = True
    if isinstance(found, torch.Tensor) and choices > 1 and found.numel() == actions * choices:
        found = torch.distributions.Categorical(logits=found.reshape(len(seen), -1, choices))
    if isinstance(found, torch.distributions.Distribution):
        return (found.mode if deterministic else found.sample()).cpu().numpy()
    if not isinstance(found, torch.Tensor):
        raise InputError(
            f"policy: {type(module).__name__} returned a {type(found).__name__}. Return logits, a "
            "distribution or actions, or pass a function that picks them out."
        )
    if not deterministic:
        raise InputError(
            f"deterministic: {type(module).__name__} returns actions, which cannot be sampled. "
            "Return logits or a distribution."
        )
    return found.cpu().numpy()
