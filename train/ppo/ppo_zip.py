"""`batch_ppo`'s networks as the zip of an SB3 PPO model.

It is written without SB3 and torch, since importing those takes longer than PaceCar takes to learn.
Settings that it leaves out take SB3's defaults. The tests compare it with a model that SB3 built.
"""

import base64
import io
import json
import pickle
import platform
import sys
import zipfile
from dataclasses import dataclass
from typing import Any

import numpy as np

from traffic_gym.baselines.networks.adam import BETAS, EPSILON
from traffic_gym.core.arrays import Array
from traffic_gym.core.version import __version__
from traffic_gym.envs import spaces
from traffic_gym.train.common.learner import tapered
from traffic_gym.train.common.recipe import BatchPpoRecipe
from traffic_gym.train.common.training_roads import Practice
from traffic_gym.train.ppo.batch_ppo import CLIP_RANGE, MAX_GRADIENT, VALUE_WEIGHT, ActorCritic

_POLICIES = "stable_baselines3.common.policies"
_SB3_VERSION = "2.9.0"  # Whose layout this is.
_ACTIVATIONS = {"relu": "ReLU", "tanh": "Tanh"}


@dataclass(frozen=True)
class _Named:
    """Stands in a pickle for a class or function that is not imported."""

    module: str
    name: str


def ppo_zip(
    model: ActorCritic,
    mean: Array,
    spread: Array,
    practice: Practice,
    recipe: BatchPpoRecipe,
    steps: int,
) -> bytes:
    """`mean` and `spread` scale the inputs."""
    learning_rate = tapered(recipe.learning_rate, 1)
    network = {
        "net_arch": list(recipe.hidden),
        "activation_fn": _Named("torch.nn", _ACTIVATIONS[model.actor.activation]),
        "features_extractor_class": _Named("traffic_gym.train.sb3_networks", "Standardize"),
        "features_extractor_kwargs": {"mean": mean.tolist(), "spread": spread.tolist()},
    }
    settings = {
        "policy_class": _entry(_Named(_POLICIES, "ActorCriticPolicy")) | {"__module__": _POLICIES},
        "policy_kwargs": _entry(network),
        "observation_space": _entry(practice.input_space),
        "action_space": _entry(spaces.action_space(practice.usual, 1)),
        "verbose": 0,
        "n_envs": 1,
        "num_timesteps": steps,
        "learning_rate": learning_rate,
        # Whoever trains it on has few envs, where this recipe's short rollouts would wreck it.
        "n_steps": 2048,
        "batch_size": 256,
        "clip_range": CLIP_RANGE,
        "vf_coef": VALUE_WEIGHT,
        "max_grad_norm": MAX_GRADIENT,
        **recipe.model_dump(include={"gamma", "gae_lambda", "ent_coef", "n_epochs"}),
    }
    parameters = _parameters(model)
    scaling = {
        f"{user}features_extractor.{name}": values
        for user in ("", "pi_", "vf_")
        for name, values in (("mean", mean), ("spread", spread))
    }
    adam = {"lr": learning_rate, "betas": BETAS, "eps": EPSILON, "weight_decay": 0}
    groups = [{**adam, "params": list(range(len(parameters)))}]
    system = f"- OS: {platform.platform()}\n- Python: {platform.python_version()}\n"
    return _zipped(
        {
            "data": json.dumps(settings, indent=4),
            "policy.pth": _torch_file(parameters | scaling),
            "policy.optimizer.pth": _torch_file({"state": {}, "param_groups": groups}),
            "_stable_baselines3_version": _SB3_VERSION,
            "system_info.txt": f"{system}- traffic-gym: {__version__}\n",
        }
    )


def _parameters(model: ActorCritic) -> dict[str, Array]:
    """Under the names that they have in SB3's MlpPolicy."""
    parameters = {} if model.choices else {"log_std": model.log_spread}
    for body, head, layers in (
        ("policy_net", "action_net", model.actor_layers()),
        ("value_net", "value_net", model.critic_layers()),
    ):
        hidden = [f"mlp_extractor.{body}.{2 * depth}" for depth in range(len(layers) - 1)]
        for name, (weights, biases) in zip([*hidden, head], layers, strict=True):
            parameters |= {f"{name}.weight": weights, f"{name}.bias": biases}
    return parameters


def _entry(value: Any) -> dict[str, str]:
    """How SB3 stores a setting that JSON cannot hold."""
    return {":serialized:": base64.b64encode(_pickled(value, []) + pickle.STOP).decode()}


def _torch_file(value: Any) -> bytes:
    """What `torch.save` writes: a pickle, and beside it the numbers of each tensor."""
    tensors: list[Array] = []
    pickled = pickle.PROTO + b"\x02" + _pickled(value, tensors) + pickle.STOP
    members = {f"data/{key}": tensor.tobytes() for key, tensor in enumerate(tensors)}
    whole = {"data.pkl": pickled, "byteorder": sys.byteorder, **members, "version": "3\n"}
    return _zipped({f"archive/{name}": content for name, content in whole.items()})


def _pickled(value: Any, tensors: list[Array]) -> bytes:
    """The opcodes that build `value`. Arrays become tensors, and are added to `tensors`."""

    def marked(*items: Any) -> bytes:
        return pickle.MARK + b"".join(_pickled(item, tensors) for item in items)

    if isinstance(value, _Named):
        return pickle.GLOBAL + f"{value.module}\n{value.name}\n".encode()
    if isinstance(value, dict):
        items = [part for item in value.items() for part in item]
        return pickle.EMPTY_DICT + marked(*items) + pickle.SETITEMS
    if isinstance(value, np.ndarray):
        tensors.append(tensor := np.array(value, np.float32, order="C"))
        place = "storage", _Named("torch", "FloatStorage"), str(len(tensors) - 1), "cpu", value.size
        storage = marked(*place) + pickle.TUPLE + pickle.BINPERSID
        strides = tuple(stride // tensor.itemsize for stride in tensor.strides)
        layout = b"".join(_pickled(part, tensors) for part in (0, tensor.shape, strides))
        rebuild = _pickled(_Named("torch._utils", "_rebuild_tensor"), tensors)
        return rebuild + pickle.MARK + storage + layout + pickle.TUPLE + pickle.REDUCE
    return pickle.dumps(value, 2)[2:-1]  # Without PROTO and STOP.


def _zipped(members: dict[str, Any]) -> bytes:
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()
