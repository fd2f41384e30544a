"""Converting between an SB3 model's torch modules and a `Network` of NumPy arrays."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import SAC
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor, FlattenExtractor
from stable_baselines3.dqn.policies import DQNPolicy
from stable_baselines3.sac.policies import SACPolicy

from traffic_gym.baselines.networks.network import Layer, Network
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.train.common.learner import fold_in_scaling

_ACTIVATIONS = {"relu": torch.nn.ReLU, "tanh": torch.nn.Tanh}


class Standardize(BaseFeaturesExtractor):
    """Fixed input scaling inside the model, so that its zip needs no second file.

    Saved models name this class: it must stay importable from here.
    """

    mean: torch.Tensor
    spread: torch.Tensor  # The standard deviation.

    def __init__(self, space: spaces.Box, mean: list[float], spread: list[float]) -> None:
        super().__init__(space, len(mean))
        self.register_buffer("mean", torch.tensor(mean))
        self.register_buffer("spread", torch.tensor(spread))

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return (observations.flatten(1) - self.mean) / self.spread


def export(model: Any) -> Network:
    """Convert a model's deterministic policy, which must be a plain MLP, to a `Network`."""
    extractor, *modules = _actor_modules(model)
    if type(extractor) not in (Standardize, FlattenExtractor):
        raise InputError(f"its features extractor, {type(extractor).__name__}, is no dense layer.")
    between = {type(module) for module in modules} - {torch.nn.Linear}
    activations = [name for name, kind in _ACTIVATIONS.items() if between <= {kind}]
    if not activations:
        kinds = " and ".join(sorted(kind.__name__ for kind in between))
        raise InputError(f"it has {kinds} between its layers. Only ReLU or Tanh can be taken.")
    linear = _linear_layers(modules)
    layers = tuple((_array(layer.weight).T, _array(layer.bias)) for layer in linear)
    if isinstance(extractor, Standardize):
        layers = fold_in_scaling(layers, _array(extractor.mean), _array(extractor.spread))
    head = "argmax" if isinstance(model.action_space, spaces.Discrete) else "clip"
    return Network(layers, activations[0], "tanh" if isinstance(model, SAC) else head)


def policy_settings(
    hidden: Sequence[int], mean: Array, spread: Array, activation: str = "relu"
) -> dict[str, Any]:
    return {
        "net_arch": list(hidden),
        "activation_fn": _ACTIVATIONS[activation],
        "features_extractor_class": Standardize,
        "features_extractor_kwargs": {"mean": mean.tolist(), "spread": spread.tolist()},
    }


def actor_layers(model: Any) -> list[torch.nn.Linear]:
    """Return the linear layers between the features extractor and the action."""
    return _linear_layers(_actor_modules(model)[1:])


def scale_actor_updates(model: Any, factor: float) -> None:
    """Scale each optimizer step of the actor's layers by `factor`."""
    weights = [part for layer in actor_layers(model) for part in layer.parameters()]
    before = [part.detach().clone() for part in weights]

    def scale_step(*step: Any) -> None:
        for part, earlier in zip(weights, before, strict=True):
            part.data.copy_(earlier.lerp_(part.data, factor))

    model.policy.optimizer.register_step_post_hook(scale_step)


def load_layers(modules: Sequence[torch.nn.Linear], layers: Sequence[Layer]) -> None:
    for module, (weights, biases) in zip(modules, layers, strict=True):
        module.load_state_dict({"weight": torch.tensor(weights.T), "bias": torch.tensor(biases)})


def _actor_modules(model: Any) -> list[Any]:
    """Return all modules from the observation to the action, the features extractor first."""
    policy = model.policy
    if type(policy) is DQNPolicy:
        return [policy.q_net.features_extractor, *policy.q_net.q_net]
    if type(policy) is SACPolicy and not model.use_sde:
        return [policy.actor.features_extractor, *policy.actor.latent_pi, policy.actor.mu]
    if type(policy) is ActorCriticPolicy and not policy.squash_output:
        return [policy.pi_features_extractor, *policy.mlp_extractor.policy_net, policy.action_net]
    kind = type(policy).__name__
    raise InputError(f"its {kind} is not the plain MlpPolicy of PPO, A2C, DQN or SAC.")


def _linear_layers(modules: Iterable[Any]) -> list[torch.nn.Linear]:
    return [module for module in modules if isinstance(module, torch.nn.Linear)]


def _array(tensor: torch.Tensor) -> Any:
    return np.array(tensor.detach().numpy())
