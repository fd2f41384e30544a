"""Turning what a user calls a policy into one."""

import re
import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import gymnasium

from traffic_gym import baselines
from traffic_gym.baselines.network import NetworkPolicy
from traffic_gym.core.errors import InputError, require_extra
from traffic_gym.storage.files import PathLike
from traffic_gym.tasks.base import Task
from traffic_gym.tasks.registry import env_id, with_fields
from traffic_gym.train.run_folder import RunFolder

_FACTORY = re.compile(r"(\w[\w.]*):(\w+)")


def load(source: PathLike, task: Task[Any]) -> Any:
    if not task.agents:  # Nothing will act, but a wrong name should still be told.
        task = with_fields(task, {"controlled": 1})
    path = Path(source)
    if isinstance(source, str) and source.lower() in baselines.names(task):
        return baselines.make(source, task)
    if path.is_dir():
        return NetworkPolicy.from_file(RunFolder(path).policy_file(), task)
    if path.suffix.lower() == ".zip":
        require_extra("train", "Loading an SB3 zip", "stable_baselines3")
        from traffic_gym.train.sb3_files import load_model

        return load_model(path, task)
    if isinstance(source, str) and not path.exists():
        if match := _FACTORY.fullmatch(source):
            return call_factory(_import_factory(*match.groups()), task)
        if ":" in path.name:
            raise InputError(
                f"policy {source}: name a module as in an import, such as my.agent:make."
            )
        if not path.suffix and len(path.parts) <= 1:
            return baselines.make(source, task)  # Its error lists the names.
    return NetworkPolicy.from_file(path, task)


def call_factory(factory: Callable[[Any], Any], task: Task[Any]) -> Any:
    return factory(gymnasium.make(env_id(task.name), **task.config.model_dump()))


def _import_factory(module: str, name: str) -> Callable[[Any], Any]:
    if str(Path.cwd()) not in sys.path:  # A console script, unlike `python`, leaves it out.
        sys.path.insert(0, str(Path.cwd()))
    try:
        factory = getattr(import_module(module), name, None)
    except ImportError as error:
        raise InputError(f"policy {module}:{name}: {error}.") from None
    if not callable(factory):
        raise InputError(f"policy {module}:{name}: {module} has no function {name}.")
    return factory
