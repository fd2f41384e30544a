"""Classifying a policy's name or path. Everything that takes a policy by name uses this."""

import re
import warnings
from collections.abc import Iterable
from enum import Enum, auto

from traffic_gym.configs.records import record_of
from traffic_gym.core.errors import InputError
from traffic_gym.core.user_modules import import_users_module
from traffic_gym.policies.agent import Agent, PolicySource
from traffic_gym.storage.files import user_path


class Kind(Enum):
    BASELINE = auto()
    FOLDER = auto()
    ZIP = auto()
    FACTORY = auto()  # "module:function", where the function takes an env and returns a policy.
    WEIGHTS = auto()
    TUNED = auto()  # A JSON file with a rule's tuned constants.
    UNKNOWN = auto()  # A bare word, which was probably meant as a baseline.


def strip_module(source: PolicySource) -> PolicySource:
    """Reduce MODULE:PATH to its path, after importing the module that registers the run's task."""
    found = re.fullmatch(r"(\w[\w.]*):(.+)", source) if isinstance(source, str) else None
    if not found or user_path(source).exists() or not user_path(found[2]).exists():
        return source
    module = import_users_module(found[1], f"policy {source}")
    return source if gives_a_policy(getattr(module, found[2], None)) else user_path(found[2])


def gives_a_policy(named: object) -> bool:
    """Return whether an object can be the target of MODULE:NAME: a factory or an `Agent`."""
    return callable(named) or isinstance(named, Agent)


def kind_of(source: PolicySource, baseline_names: Iterable[str]) -> Kind:
    path, word = user_path(source), source.lower() if isinstance(source, str) else None
    if word and word in map(str.lower, baseline_names):
        if record_of(word).reserved or not path.exists():
            return Kind.BASELINE
        kind = "folder" if path.is_dir() else "file"
        warnings.warn(f"{source} is your {kind} of that name here, not the baseline.", stacklevel=1)
    if path.is_dir():
        return Kind.FOLDER
    if path.suffix.lower() == ".zip":
        return Kind.ZIP
    if path.suffix.lower() == ".json" and ":" not in path.name:
        return Kind.TUNED
    if word is None or path.exists():
        return Kind.WEIGHTS
    if re.fullmatch(r"\w[\w.]*:\w+", word):
        return Kind.FACTORY
    if ":" in path.name:
        raise InputError(f"policy {source}: name a module as in an import, such as my.agent:make.")
    return Kind.WEIGHTS if path.suffix or len(path.parts) > 1 else Kind.UNKNOWN
