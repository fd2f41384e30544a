"""Listing the layers of an env (its wrappers and the envs inside), and what each one changes."""

from collections.abc import Iterator
from enum import Enum, auto
from typing import Any, NamedTuple

import gymnasium

from traffic_gym.engine.batch.batch import BatchEnv


class Role(Enum):
    """What one layer of an env does to an episode."""

    NOTHING = auto()  # Only keeps statistics, checks calls, or holds other envs.
    RENDERS = auto()  # Records or shows frames.
    LIMITS_TIME = auto()
    REWARDS = auto()  # Changes only the reward.
    UNKNOWN = auto()


class Layer(NamedTuple):
    env: Any
    role: Role

    @property
    def name(self) -> str:
        return type(self.env).__name__


_LIBRARIES = ("gymnasium.", "stable_baselines3.")
_ROLES = {
    name: role
    for role, names in {
        Role.NOTHING: "DictInfoToList DummyVecEnv Monitor OrderEnforcing PassiveEnvChecker "
        "RecordEpisodeStatistics SyncVectorEnv VecCheckNan VecMonitor",
        Role.RENDERS: "HumanRendering RecordVideo RenderCollection VecVideoRecorder",
        Role.LIMITS_TIME: "TimeLimit",
        Role.REWARDS: "NormalizeReward",
    }.items()
    for name in names.split()
}
# The attributes in which Gymnasium, SB3, PettingZoo and SuperSuit wrappers keep what they wrap.
_INNER_ATTRIBUTES = ("env", "venv", "envs", "aec_env", "par_env", "vec_envs")
_HARMLESS_METHODS = {"close", "close_extras", "render"}
_HARMLESS_METHODS |= {"action_masks", "car_ids", "local_rewards", "state"}  # They only read.
_REWARD_WRAPPERS = gymnasium.RewardWrapper, gymnasium.vector.VectorRewardWrapper


def layers_of(env: Any) -> Iterator[Layer]:
    """Yield every layer, outermost first. The innermost are BatchEnvs, unless they are not ours."""
    yield Layer(env, _role(env))
    for inner in inner_envs(env):
        yield from layers_of(inner)


def inner_envs(env: Any) -> list[Any]:
    attributes = {} if isinstance(env, BatchEnv) else getattr(env, "__dict__", {})
    inner: Any = next((attributes[name] for name in _INNER_ATTRIBUTES if name in attributes), [])
    return list(inner) if isinstance(inner, list | tuple) else [inner]


def _role(env: Any) -> Role:
    cls = type(env)
    if isinstance(env, BatchEnv):
        base = next(c for c in cls.__mro__ if c.__module__.startswith("traffic_gym."))
        return Role.UNKNOWN if _overridden(env, base) else Role.NOTHING
    if cls.__module__.startswith(_LIBRARIES) and not _overridden(env, cls):
        if cls.__name__ == "VecNormalize" and not env.norm_obs:
            return Role.REWARDS
        if cls.__name__ in _ROLES:
            return _ROLES[cls.__name__]
    for parent in _REWARD_WRAPPERS:
        if isinstance(env, parent) and _overridden(env, parent) <= {"reward", "rewards"}:
            return Role.REWARDS
    return Role.UNKNOWN


def _overridden(env: Any, parent: type) -> set[str]:
    """Return the methods of `parent` that the class of `env`, or `env` itself, replaces."""
    methods = {n for n in dir(parent) if not n.startswith("__") and callable(getattr(parent, n))}
    return {
        name
        for name in methods - _HARMLESS_METHODS
        if name in vars(env) or getattr(type(env), name) != getattr(parent, name)
    }
