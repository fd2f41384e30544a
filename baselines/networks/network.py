"""Trained policies as plain arrays: they run without torch, and loading them runs no code."""

import io
import warnings
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from traffic_gym.baselines.networks.inputs import Context, MeanInputs
from traffic_gym.baselines.networks.layers import add_and_argmax, add_and_rectify
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, prefix_errors
from traffic_gym.core.limits import MAX_FILE_BYTES, check_size
from traffic_gym.engine.policy import Policy
from traffic_gym.engine.probe import changed_parts, fingerprint_of
from traffic_gym.engine.task.config import PENETRATION, TaskConfig
from traffic_gym.engine.task.registry import env_id, short_name, stored_task_name
from traffic_gym.engine.task.running_means import RunningMeans
from traffic_gym.engine.task.task import Task
from traffic_gym.storage.files import check_format, read_bytes

# A file gets the lowest format that can hold it. Format 2 adds context inputs (config values).
# Format 3 adds the actions of a variant, which is a user's modification of a task. Format 4 adds
# running means of the observation, and actions with several dimensions. Format 5 adds the
# context input `penetration`.
FORMAT = 5
# The values of `InputError.field` for weights that do not fit a task.
OTHER_COLUMNS, OTHER_ACTIONS = "observation_names", "action_space"
_CONTEXT_ARRAYS = ("told_names", "told_low", "told_high")
_MEAN_ARRAYS = ("mean_seconds", "mean_columns")
Layer = tuple[Array, Array]  # Weights of shape (inputs, outputs), and biases.

_ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "tanh": np.tanh,
    "relu": lambda x: np.maximum(x, 0),
}
_HEADS = {
    "argmax": lambda x: x.argmax(axis=-1),
    "clip": lambda x: np.clip(_squeeze(x), -1, 1),
    "tanh": lambda x: np.tanh(_squeeze(x)),
}
_NO_CONTEXT, _NO_MEANS = Context(), MeanInputs()
_CORRUPT = (ValueError, TypeError, OSError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error)


def _squeeze(outputs: Array) -> Array:
    """Drop the last axis of a continuous action that is a single number."""
    return outputs[..., 0] if outputs.shape[-1] == 1 else outputs


@dataclass(frozen=True, eq=False)
class Network:
    """Dense layers with `activation` between them, and a `head` that picks the action."""

    layers: tuple[Layer, ...]
    activation: str
    head: str
    told: Context = _NO_CONTEXT  # The context: config values, the first layer's last inputs.
    means: MeanInputs = _NO_MEANS  # The inputs between the observation and the context.

    def for_config(self, config: TaskConfig) -> "Network":
        """Return a network without context inputs, by folding their values into the biases."""
        if not self.told.names:
            return self
        (weights, biases), *later = self.layers
        kept, context = np.split(weights, [-len(self.told.names)], axis=-2)
        biases = biases + (self.told.inputs(config) @ context).reshape(biases.shape)
        return replace(self, layers=((kept, biases), *later), told=_NO_CONTEXT)

    def widen(self, observed: int, columns: int, outputs: int) -> "Network":
        """Add `columns` ignored inputs after the `observed` ones, and pad the outputs with 0."""
        layers = list(self.layers)
        layers[0] = np.insert(layers[0][0], [observed] * columns, 0, axis=0), layers[0][1]
        weights, biases = layers[-1]
        more = 0, outputs - len(biases)
        layers[-1] = np.pad(weights, ((0, 0), more)), np.pad(biases, more)
        return replace(self, layers=tuple(layers))

    def __call__(self, rows: Array) -> Array:
        """Return each row's action. Layers with a leading axis are a batch of networks."""
        *hidden, (last_weights, last_biases) = self.layers
        is_2d = rows.ndim == last_weights.ndim == 2
        for weights, biases in hidden:
            rows = rows @ weights
            if is_2d and self.activation == "relu":
                add_and_rectify(rows, biases)
            else:
                rows += biases
                rows = _ACTIVATIONS[self.activation](rows)
        rows = rows @ last_weights
        if is_2d and self.head == "argmax" and rows.dtype == np.float32:
            return add_and_argmax(rows, last_biases)
        rows += last_biases
        return _HEADS[self.head](rows)

    def to_bytes(self, task: Task[Any]) -> bytes:
        arrays: dict[str, Any] = {
            "format": lowest_format(task, self.told, self.means),
            "env": env_id(task.name),
            "observation_names": task.observation_names,
            "activation": self.activation,
            "head": self.head,
        }
        if self.told.names:
            arrays |= dict(zip(_CONTEXT_ARRAYS, self.told, strict=True))
        if self.means.width:
            arrays |= dict(zip(_MEAN_ARRAYS, self.means, strict=True))
        if task.entry.module:
            arrays["module"] = task.entry.module
        if task.entry.actor:
            arrays["actions"] = task.entry.actor
        if task.entry.base and not task.entry.observer and not task.entry.actor:
            arrays["base"] = env_id(task.entry.base)
        if fingerprint := fingerprint_of(task):
            arrays["fingerprint"] = fingerprint
        for depth, (weights, biases) in enumerate(self.layers):
            arrays[f"weights_{depth}"], arrays[f"biases_{depth}"] = weights, biases
        file = io.BytesIO()
        np.savez_compressed(file, **arrays)
        return file.getvalue()


def lowest_format(task: Task[Any], told: Context, means: MeanInputs) -> int:
    if PENETRATION in told.names and PENETRATION not in type(task.config).model_fields:
        return FORMAT
    if means.width or task.action_numbers > 1:
        return 4
    return 3 if task.entry.actor else 2 if told.names else 1


class _Origin(NamedTuple):
    """The task that a network was trained on."""

    env: str
    observation_names: tuple[str, ...]
    module: str = ""  # The module that registers the task. It is shown, but never imported.
    actor: str | None = None  # The variant that defined the actions, if the road did not.
    road: str = ""  # The base task, if the network fits that too. Otherwise the task itself.


class NetworkPolicy(Policy):
    def __init__(self, network: Network, task: Task[Any], trained: _Origin | None = None) -> None:
        """`trained` describes the task that the network was trained on, if that is not `task`."""
        self._as_trained = network
        self._trained = trained or _Origin(
            env_id(task.name), task.observation_names, "", task.entry.actor, task.entry.road
        )
        self.actor = self._trained.actor
        super().__init__(task)

    @classmethod
    def from_file(cls, path: Path, task: Task[Any]) -> Self:
        return cls.from_bytes(read_bytes(path), path, task)

    @classmethod
    def from_bytes(cls, data: bytes, path: object, task: Task[Any]) -> Self:
        arrays = _read_arrays(data, path)
        names = tuple(map(str, arrays["observation_names"].ravel().tolist()))
        env, actor = str(arrays["env"]), str(arrays.get("actions", "")) or None
        road = short_name(arrays.get("base", env))
        trained = _Origin(env, names, str(arrays.get("module", "")), actor, road)
        with prefix_errors(path):
            policy = cls(_network_of(arrays, len(names)), task, trained)
        warn_if_changed(data, path, task)
        return policy

    @property
    def trained_columns(self) -> tuple[str, ...]:
        """The names of the observed columns that the network was trained on."""
        return self._trained.observation_names

    def _fit(self, task: Task[Any]) -> None:
        env, names, module, _, road = self._trained
        self.network = self._as_trained
        if road == task.takes_weights_of and names == task.feature_names[: len(names)]:
            more = len(task.features) - len(names)
            self.network = self.network.widen(len(names), more, task.action_numbers)
            names = task.feature_names
        self.sees_base = names == task.feature_names
        if not self.sees_base and names != task.observation_names:
            diff = sorted(set(names) ^ set(task.observation_names)) or ["their order"]
            shown = ", ".join(diff[:4]) + f" and {len(diff) - 4} more" * (len(diff) > 4)
            hint = f" Its task is {module}:{env}." if module else ""
            raise InputError(
                f"trained on {env} with {len(names)} observed columns, but this {task.name} has "
                f"{len(task.observation_names)}. They differ in {shown}.{hint}",
                OTHER_COLUMNS,
            )
        head, width = self.network.head, self.network.layers[-1][0].shape[-1]
        if width != task.action_kind.outputs or (head == "argmax") != bool(task.action_count):
            needed = task.action_count or f"{task.action_numbers} continuous"
            raise InputError(
                f"its {head} head has {width} outputs; {task.name} has {needed} actions."
                f"{task.hint_for_actions(width)}",
                OTHER_ACTIONS,
            )
        self._fitted = self.network.for_config(task.fields_told(road))

    def _act(self, rows: Array, means: RunningMeans) -> Array:
        actions = self._fitted(
            self.network.means.insert_in(rows.reshape(-1, rows.shape[-1]), means)
        )
        return actions.reshape((*rows.shape[:-1], *actions.shape[1:]))


def read_network(content: bytes) -> Network:
    arrays = _read_arrays(content, "weights")
    return _network_of(arrays, arrays["observation_names"].size)


def task_changes(content: bytes, task: Task[Any]) -> str:
    """Name the parts of the task that changed since the weights were trained, or return ''."""
    arrays = _read_arrays(content, "weights")
    fingerprint, names = str(arrays.get("fingerprint", "")), arrays["observation_names"].tolist()
    if str(arrays["env"]) == env_id(task.name):
        return " and ".join(changed_parts(fingerprint, task))
    # Another variant may share the observation. Its reward is expected to differ.
    shared = task.entry.observer and names == list(task.observation_names)
    return "observation" if shared and "observation" in changed_parts(fingerprint, task) else ""


def warn_if_changed(content: bytes, path: object, task: Task[Any]) -> None:
    if parts := task_changes(content, task):
        warnings.warn(
            f"{path}: the task {task.name} has changed since this was trained, in its {parts}. "
            "Train again, or register the old task under its name.",
            stacklevel=1,
        )


def compatible_tasks(path: Path) -> tuple[str, ...]:
    """Return the task that weights were trained on, and its base task if they fit that too."""
    arrays = _read_arrays(read_bytes(path), path)
    found = [stored_task_name(arrays["base"])] if "base" in arrays else []
    try:
        with prefix_errors(path):
            return (stored_task_name(arrays["env"], str(arrays.get("module", ""))), *found)
    except InputError:
        if not found:
            raise
    return tuple(found)


def _read_arrays(content: bytes, path: object) -> dict[str, Array]:
    data = io.BytesIO(content)
    try:
        with zipfile.ZipFile(data) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        check_size("its content", unpacked, MAX_FILE_BYTES)
        data.seek(0)
        with np.load(data, allow_pickle=False) as stored:
            arrays = {name: np.asarray(stored[name]) for name in stored.files}
    except (*_CORRUPT, NotImplementedError, RuntimeError) as error:
        raise InputError(f"{path}: truncated, or not a weights file ({error}).") from None
    if not {"format", "weights_0"} & set(arrays):
        raise InputError(
            f"{path}: not a weights file of this package, such as a run's policy.npz. To use a "
            "torch model, give MODULE:FUNCTION, where FUNCTION(env) loads and returns it."
        )
    check_format(path, arrays["format"].tolist() if "format" in arrays else None, FORMAT)
    if missing := {"env", "observation_names", "activation", "head", "weights_0"} - set(arrays):
        raise InputError(f"{path}: the weights file lacks {', '.join(sorted(missing))}.")
    return arrays


def _network_of(arrays: dict[str, Array], width: int) -> Network:
    told = Context.read(*(arrays.get(name, ()) for name in _CONTEXT_ARRAYS))
    seconds, columns = (arrays.get(name, ()) for name in _MEAN_ARRAYS)
    means = MeanInputs.read(seconds, columns, width)
    layers, width = [], width + means.width + len(told.names)
    for depth in range(sum(name.startswith("weights_") for name in arrays)):
        weights, biases = (arrays.get(f"{k}_{depth}", np.zeros(())) for k in ("weights", "biases"))
        numeric = all(a.dtype.kind == "f" and np.isfinite(a).all() for a in (weights, biases))
        if not numeric or biases.ndim != 1 or weights.shape != (width, len(biases)):
            raise InputError(f"layer {depth} has the wrong shape, or values that are not finite.")
        layers.append((weights.astype(np.float32), biases.astype(np.float32)))
        width = len(biases)
    activation, head = str(arrays["activation"]), str(arrays["head"])
    if activation not in _ACTIVATIONS or head not in _HEADS:
        raise InputError(f"unknown activation {activation!r} or head {head!r}.")
    return Network(tuple(layers), activation, head, told, means)
