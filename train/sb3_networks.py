"""Between an SB3 model's torch modules and a plain-array network."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import DQN, SAC
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from traffic_gym.baselines.network import Network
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


def acting_layers(model: Any) -> list[torch.nn.Linear]:
    """The dense layers from the features to the action."""
    policy = model.policy
    if isinstance(model, DQN):
        modules = [*policy.q_net.q_net]
    elif isinstance(model, SAC):
        modules = [*policy.actor.latent_pi, policy.actor.mu]
    else:
        modules = [*policy.mlp_extractor.policy_net, policy.action_net]
    return [module for module in modules if isinstance(module, torch.nn.Linear)]


def export(model: Any) -> Network:
    """The deterministic policy of a model that Sb3Learner built."""
    layers = tuple((_array(layer.weight).T, _array(layer.bias)) for layer in acting_layers(model))
    head = "argmax" if isinstance(model.action_space, spaces.Discrete) else "clip"
    activation = model.policy.activation_fn.__name__.lower()
    scaling = next(module for module in model.policy.modules() if isinstance(module, Standardize))
    layers = on_raw_inputs(layers, _array(scaling.mean), _array(scaling.spread))
    return Network(layers, activation, "tanh" if isinstance(model, SAC) else head)


def _array(tensor: torch.Tensor) -> Any:
    return np.array(tensor.detach().numpy())
