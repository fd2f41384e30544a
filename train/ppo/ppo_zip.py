"""Writing `batch-ppo`'s networks as the zip of a Stable-Baselines3 PPO model.

This uses neither SB3 nor torch, since importing them takes longer than training on PaceCar.
Settings that are left out take SB3's defaults. Tests compare the zip with one that SB3 built.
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
from traffic_gym.train.common.training_roads import TrainingRoads
from traffic_gym.train.ppo.actor_critic import CLIP_RANGE, MAX_GRAD_NORM, VF_COEF, ActorCritic

_POLICIES = "stable_baselines3.common.policies"
_SB3_VERSION = "2.9.0"  # The version whose file layout is written.
_ACTIVATIONS = {"relu": "ReLU", "tanh": "Tanh"}


@dataclass(frozen=True)
class _Ref:
    """A pickle's reference to a class or function, made without importing it."""

    module: str
    name: str


def ppo_zip(
    model: ActorCritic,
    mean: Array,
    std: Array,
    roads: TrainingRoads,
    recipe: BatchPpoRecipe,
    steps: int,
) -> bytes:
    """Return a zip that `PPO.load` reads. `mean` and `std` standardise the model's inputs."""
    learning_rate = tapered(recipe.learning_rate, 1)
    network = {
        "net_arch": list(recipe.hidden),
        "activation_fn": _Ref("torch.nn", _ACTIVATIONS[model.actor.activation]),
        "features_extractor_class": _Ref("traffic_gym.train.sb3_networks", "Standardize"),
        "features_extractor_kwargs": {"mean": mean.tolist(), "spread": std.tolist()},
    }
    policy_class = _serialized(_Ref(_POLICIES, "ActorCriticPolicy"))
    settings = {
        "policy_class": policy_class | {"__module__": _POLICIES},
        "policy_kwargs": _serialized(network),
        "observation_space": _serialized(roads.input_space),
        "action_space": _serialized(spaces.action_space(roads.nominal, 1)),
        "verbose": 0,
        "n_envs": 1,
        "num_timesteps": steps,
        "learning_rate": learning_rate,
        # Users who train on have few envs, so the recipe's short rollouts would wreck the policy.
        "n_steps": 2048,
        "batch_size": 256,
        "clip_range": CLIP_RANGE,
        "vf_coef": VF_COEF,
        "max_grad_norm": MAX_GRAD_NORM,
        **recipe.model_dump(include={"gamma", "gae_lambda", "ent_coef", "n_epochs"}),
    }
    parameters = _parameters(model)
    scaling = {
        f"{prefix}features_extractor.{name}": values
        for prefix in ("", "pi_", "vf_")
        for name, values in (("mean", mean), ("spread", std))
    }
    adam = {"lr": learning_rate, "betas": BETAS, "eps": EPSILON, "weight_decay": 0}
    groups = [{**adam, "params": list(range(len(parameters)))}]
    system = f"- OS: {platform.platform()}\n- Python: {platform.python_version()}\n"
    members = {
        "data": json.dumps(settings, indent=4),
        "policy.pth": _torch_file(parameters | scaling),
        "policy.optimizer.pth": _torch_file({"state": {}, "param_groups": groups}),
        "_stable_baselines3_version": _SB3_VERSION,
        "system_info.txt": f"{system}- traffic-gym: {__version__}\n",
    }
    return _zipped(members)


def _parameters(model: ActorCritic) -> dict[str, Array]:
    """Return the model's parameters, keyed as in the state dict of SB3's MlpPolicy."""
    parameters = {} if model.choices else {"log_std": model.log_std}
    for body, head, layers in (
        ("policy_net", "action_net", model.actor_layers()),
        ("value_net", "value_net", model.critic_layers()),
    ):
        hidden = [f"mlp_extractor.{body}.{2 * depth}" for depth in range(len(layers) - 1)]
        for name, (weights, biases) in zip([*hidden, head], layers, strict=True):
            parameters |= {f"{name}.weight": weights, f"{name}.bias": biases}
    return parameters


def _serialized(value: Any) -> dict[str, str]:
    """Encode a setting that JSON cannot hold, as SB3 does."""
    return {":serialized:": base64.b64encode(_pickled(value, []) + pickle.STOP).decode()}


def _torch_file(value: Any) -> bytes:
    """Return what `torch.save` would write: a zip of a pickle and each tensor's data."""
    tensors: list[Array] = []
    pickled = pickle.PROTO + b"\x02" + _pickled(value, tensors) + pickle.STOP
    members = {f"data/{key}": tensor.tobytes() for key, tensor in enumerate(tensors)}
    whole = {"data.pkl": pickled, "byteorder": sys.byteorder, **members, "version": "3\n"}
    return _zipped({f"archive/{name}": content for name, content in whole.items()})


def _pickled(value: Any, tensors: list[Array]) -> bytes:
    """Return the pickle opcodes for `value`. Arrays become tensors, and are added to `tensors`."""

    def marked(*items: Any) -> bytes:
        return pickle.MARK + b"".join(_pickled(item, tensors) for item in items)

    if isinstance(value, _Ref):
        return pickle.GLOBAL + f"{value.module}\n{value.name}\n".encode()
    if isinstance(value, dict):
        items = [part for item in value.items() for part in item]
        return pickle.EMPTY_DICT + marked(*items) + pickle.SETITEMS
    if isinstance(value, np.ndarray):
        tensors.append(tensor := np.array(value, np.float32, order="C"))
        place = "storage", _Ref("torch", "FloatStorage"), str(len(tensors) - 1), "cpu", value.size
        storage = marked(*place) + pickle.TUPLE + pickle.BINPERSID
        strides = tuple(stride // tensor.itemsize for stride in tensor.strides)
        layout = b"".join(_pickled(part, tensors) for part in (0, tensor.shape, strides))
        rebuild = _pickled(_Ref("torch._utils", "_rebuild_tensor"), tensors)
        return rebuild + pickle.MARK + storage + layout + pickle.TUPLE + pickle.REDUCE
    return pickle.dumps(value, 2)[2:-1]  # Without PROTO and STOP.


def _zipped(members: dict[str, Any]) -> bytes:
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()
