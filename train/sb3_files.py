"""SB3's zip files. Loading one unpickles, which can run any code."""

import io
import json
import zipfile
from pathlib import Path
from typing import Any

from stable_baselines3 import A2C, DQN, PPO, SAC

from traffic_gym.core.errors import InputError
from traffic_gym.envs import spaces
from traffic_gym.storage.files import check_format, json_text, read_bytes
from traffic_gym.tasks.base import Task

FORMAT = 1
_LABEL_FILE = "traffic_gym.json"
ALGORITHMS: dict[str, Any] = {"ppo": PPO, "a2c": A2C, "dqn": DQN, "sac": SAC}

# A zip does not name its algorithm, but each of these saves a setting that the later ones lack.
_TELLTALES: dict[str, Any] = {
    "clip_range": PPO,
    "exploration_fraction": DQN,
    "target_entropy": SAC,
    "vf_coef": A2C,
}


def model_bytes(model: Any, task: Task[Any]) -> bytes:
    file = io.BytesIO()
    model.save(file)
    with zipfile.ZipFile(file, "a") as archive:
        label = {"format": FORMAT, "observation_names": task.observation_names}
        archive.writestr(_LABEL_FILE, json_text(label))
    return file.getvalue()


def load_model(path: Path, task: Task[Any]) -> Any:
    """The model in a zip, if it was trained on rows of this task or on the whole env."""
    data = read_bytes(path)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            settings = json.loads(archive.read("data"))
            ours = _LABEL_FILE in archive.namelist()
            label = dict(json.loads(archive.read(_LABEL_FILE))) if ours else {}
        algorithm = next((cls for key, cls in _TELLTALES.items() if key in settings), None)
        if algorithm is None:
            raise ValueError("load other algorithms in a module:factory")
        model = algorithm.load(io.BytesIO(data), device="cpu")
    except Exception as error:  # Unpickling can raise anything.
        raise InputError(
            f"{path}: truncated, or not a PPO, A2C, DQN or SAC model ({error})."
        ) from None
    fitting = [
        (spaces.observation_space(task, cars).shape, spaces.action_space(task, cars))
        for cars in (1, task.agents)
    ]
    if (model.observation_space.shape, model.action_space) not in fitting:
        raise InputError(
            f"{path}: trained on observations of shape {model.observation_space.shape} and "
            f"{model.action_space}, but a {task.name} car has {fitting[0][0]} and {fitting[0][1]}."
        )
    if label:
        check_format(path, label.get("format"), FORMAT)
        if label.get("observation_names") != list(task.observation_names):
            raise InputError(
                f"{path}: trained on other observed columns than this {task.name} has."
            )
    return model
