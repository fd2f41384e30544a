"""Between an SB3 model's torch modules and a plain-array network."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import DQN, SAC
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from traffic_gym.baselines.network import Layer, Network
from traffic_gym.core.arrays import Array
from traffic_gym.train.learner import on_raw_inputs


class Standardize(BaseFeaturesExtractor):
    """Fixed input scaling inside the model, so that its zip needs no second file.

    Saved models name this class: it must stay importable from here.
    """

    mean: torch.Tensor
    spread: torch.Tensor

    def __init__(self, space: spaces.Box, mean: list[float], spread: list[float]) -> None:
        super().__init__(space, len(mean))
        self.register_buffer("mean", torch.tensor(mean))
        self.register_buffer("spread", torch.tensor(spread))

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return (observations.flatten(1) - self.mean) / self.spread


def policy_settings(hidden: Sequence[int], mean: Array, spread: Array) -> dict[str, Any]:
    return {
        "net_arch": list(hidden),
        "activation_fn": torch.nn.ReLU,  # tanh would take a fifth of the time.
        "features_extractor_class": Standardize,
        "features_extractor_kwargs": {"mean": mean.tolist(), "spread": spread.tolist()},
    }


def dense(modules: Iterable[Any]) -> list[torch.nn.Linear]:
    return [module for module in modules if isinstance(module, torch.nn.Linear)]


def acting_layers(model: Any) -> list[torch.nn.Linear]:
    """The dense layers from the features to the action."""
    policy = model.policy
    if isinstance(model, DQN):
        modules = [*policy.q_net.q_net]
    elif isinstance(model, SAC):
        modules = [*policy.actor.latent_pi, policy.actor.mu]
    else:
        modules = [*policy.mlp_extractor.policy_net, policy.action_net]
    return dense(modules)


def export(model: Any) -> Network:
    """The deterministic policy of a model that Sb3Learner built."""
    head = "argmax" if isinstance(model.action_space, spaces.Discrete) else "clip"
    scaling = next(module for module in model.policy.modules() if isinstance(module, Standardize))
    layers = [(_array(layer.weight).T, _array(layer.bias)) for layer in acting_layers(model)]
    raw = on_raw_inputs(layers, _array(scaling.mean), _array(scaling.spread))
    return Network(raw, "relu", "tanh" if isinstance(model, SAC) else head)


def load_layers(modules: Sequence[torch.nn.Linear], layers: Sequence[Layer]) -> None:
    for module, (weights, biases) in zip(modules, layers, strict=True):
        module.load_state_dict({"weight": torch.tensor(weights.T), "bias": torch.tensor(biases)})


def _array(tensor: torch.Tensor) -> Any:
    return np.array(tensor.detach().numpy())
