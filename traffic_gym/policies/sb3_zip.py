"""Loading SB3's zip files. This unpickles them, which can run any code.

A zip that this package trained also has a label: a JSON file that describes the model's inputs.
These are the observation, then any running means of it, then any config values (the context).
"""

import io
import json
import pkgutil
import zipfile
import zlib
from pathlib import Path
from typing import Any

from traffic_gym.baselines.networks.inputs import Context, MeanInputs
from traffic_gym.baselines.networks.network import FORMAT, OTHER_COLUMNS, lowest_format
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, prefix_errors
from traffic_gym.engine.policy import Policy, State
from traffic_gym.engine.task.running_means import RunningMeans
from traffic_gym.engine.task.task import Task
from traffic_gym.envs import spaces
from traffic_gym.guards import WRAP_HINT
from traffic_gym.storage.files import check_format, json_text, read_bytes

_LABEL_FILE = "traffic_gym.json"

# A zip does not name its algorithm, so it is inferred from the policy's module or, failing that,
# from the first setting in `_BY_SETTING` that the zip holds. That order matters.
_BY_POLICY = {
    "sb3_contrib.common.maskable": "sb3_contrib:MaskablePPO",
    "sb3_contrib.common.recurrent": "sb3_contrib:RecurrentPPO",
    "sb3_contrib.qrdqn": "sb3_contrib:QRDQN",
    "sb3_contrib.tqc": "sb3_contrib:TQC",
    "sb3_contrib.crossq": "sb3_contrib:CrossQ",
    "sb3_contrib.ars": "sb3_contrib:ARS",
}
_BY_SETTING = {
    "cg_max_steps": "sb3_contrib:TRPO",
    "clip_range": "stable_baselines3:PPO",
    "exploration_fraction": "stable_baselines3:DQN",
    "target_entropy": "stable_baselines3:SAC",
    "target_policy_noise": "stable_baselines3:TD3",
    "vf_coef": "stable_baselines3:A2C",
}
_USE_A_FACTORY = "Load it yourself in a function, and pass that as module:factory."


def add_label(model: bytes, task: Task[Any], context: Context, means: MeanInputs) -> bytes:
    """Return a model's zip with a label added. The label has the weights file's format number."""
    file = io.BytesIO(model)
    with zipfile.ZipFile(file, "a") as archive:
        number = lowest_format(task, context, means)
        label = {"format": number, "observation_names": task.observation_names}
        if context.names:
            label |= {"told": context, "road": task.entry.road}
        if means.width:
            label["means"] = means
        if task.entry.actor:
            label["actions"] = task.entry.actor
        archive.writestr(_LABEL_FILE, json_text(label))
    return file.getvalue()


def _read(path: Path) -> tuple[bytes, dict[str, Any], dict[str, Any]]:
    """Return a zip's bytes, SB3's settings and the label, without unpickling anything."""
    data = read_bytes(path)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            settings = dict(json.loads(archive.read("data")))
            has_label = _LABEL_FILE in archive.namelist()
            label = dict(json.loads(archive.read(_LABEL_FILE))) if has_label else {}
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError) as error:
        raise InputError(f"{path}: truncated, or not an SB3 model ({error}).") from None
    if label:
        check_format(path, label.get("format"), FORMAT)
    return data, settings, label


def added_inputs(path: Path) -> tuple[MeanInputs, Context]:
    """Return the running means and context that are appended to a model's observation."""
    *_, label = _read(path)
    with prefix_errors(path):
        return _added_inputs(label)


def _added_inputs(label: dict[str, Any]) -> tuple[MeanInputs, Context]:
    seconds, columns = label.get("means", ((), ()))
    means = MeanInputs.read(seconds, columns, len(label.get("observation_names", ())))
    return means, Context.read(*label["told"]) if "told" in label else Context()


def load_model(path: Path, task: Task[Any], wrapped: bool = False) -> Any:
    """Load a zip as a policy. Unless it will be `wrapped`, it must fit one car or the whole env."""
    model = load_bare_model(path, task, wrapped)
    *_, label = _read(path)
    with prefix_errors(path):
        return _LabelledModel(model, label, task) if _needs_adapting(label, task) else model


def check_own_actions(path: Path, task: Task[Any]) -> None:
    *_, label = _read(path)
    if label and label.get("actions") != task.entry.actor:
        raise InputError(f"{path}: it does not give {task.name}'s own actions.")


def _needs_adapting(label: dict[str, Any], task: Task[Any]) -> bool:
    return bool(label) and (
        "told" in label or "means" in label or label.get("actions") != task.entry.actor
    )


def load_bare_model(path: Path, task: Task[Any], wrapped: bool = False) -> Any:
    """Load SB3's own model object, even if it has more inputs than the observation."""
    data, settings, label = _read(path)
    algorithm = _algorithm_of(path, settings)
    try:
        model = algorithm.load(io.BytesIO(data), device="cpu")
    except Exception as error:  # Unpickling can raise anything.
        cause = f"{type(error).__name__}: {error}"
        raise InputError(
            f"{path}: {algorithm.__name__} cannot load it ({cause}). {_USE_A_FACTORY}"
        ) from None
    if not wrapped and not _needs_adapting(label, task):
        _check_fit(path, model, task)
    if label and label.get("observation_names") != list(task.observation_names):
        raise InputError(f"{path}: trained on other observed columns than this {task.name} has.")
    return model


class _LabelledModel(Policy):
    """Adapts a model that has extra inputs, or whose actions are not those of the given task."""

    sees_base = False  # It reads the task's observation, even if that replaces the road's.
    samples = True

    def __init__(self, model: Any, label: dict[str, Any], task: Task[Any]) -> None:
        self._model, self._deterministic, self.actor = model, True, label.get("actions")
        self._means, self._told = _added_inputs(label)  # `_told` is the context.
        self._road = label.get("road", "PaceCar")  # Zips older than RingRoad count in cells.
        super().__init__(task)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, State]:
        self._deterministic = deterministic
        try:
            return super().predict(observation, state, episode_start)
        finally:
            self._deterministic = True

    def _fit(self, task: Task[Any]) -> None:
        if self._model.action_space != spaces.action_space(task, 1):
            raise InputError(
                f"it takes {self._model.action_space}, which {task.name} does not."
                f"{_hint(self._model, task)}"
            )

    def _act(self, rows: Array, means: RunningMeans) -> Array:
        inputs = self._means.insert_in(rows.reshape(-1, rows.shape[-1]), means)
        inputs = self._told.append_to(inputs, self._task.fields_told(self._road))
        actions, _ = self._model.predict(inputs, deterministic=self._deterministic)
        return actions.reshape((*rows.shape[:-1], *self._task.action_kind.axes))


def _algorithm_of(path: Path, settings: dict[str, Any]) -> Any:
    module = str(dict(settings.get("policy_class") or {}).get("__module__"))
    found = [name for prefix, name in _BY_POLICY.items() if module.startswith(prefix)]
    found += [name for setting, name in _BY_SETTING.items() if setting in settings]
    if not found:
        raise InputError(
            f"{path}: the algorithm of its policy from {module} is not supported. {_USE_A_FACTORY}"
        )
    try:
        return pkgutil.resolve_name(found[0])
    except ImportError:
        name = found[0].partition(":")[2]
        raise InputError(
            f"{path}: a {name} model needs sb3-contrib: pip install sb3-contrib"
        ) from None


def _check_fit(path: Path, model: Any, task: Task[Any]) -> None:
    fitting = [
        (spaces.observation_space(task, cars).shape, spaces.action_space(task, cars))
        for cars in (1, task.agents)
    ]
    if (model.observation_space.shape, model.action_space) not in fitting:
        raise InputError(
            f"{path}: trained on observations of shape {model.observation_space.shape} and "
            f"{model.action_space}, but a {task.name} car has {fitting[0][0]} and {fitting[0][1]}."
            f"{_hint(model, task)} If it was trained under wrappers, they are missing. {WRAP_HINT}",
            OTHER_COLUMNS if model.observation_space.shape != fitting[0][0] else None,
        )


def _hint(model: Any, task: Task[Any]) -> str:
    return task.hint_for_actions(int(getattr(model.action_space, "n", 0)))
