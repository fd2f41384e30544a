"""Taking a wrapped env apart."""

from collections.abc import Iterator
from enum import Enum, auto
from typing import Any, NamedTuple

import gymnasium

from traffic_gym.engine.batch.batch import BatchEnv


class Role(Enum):
    """What one layer of an env does to an episode."""

    NOTHING = auto()  # It counts, checks, or holds other envs.
    FILMS = auto()
    LIMITS_TIME = auto()
    PAYS = auto()  # It changes only the reward.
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
        Role.FILMS: "HumanRendering RecordVideo RenderCollection VecVideoRecorder",
        Role.LIMITS_TIME: "TimeLimit",
        Role.PAYS: "NormalizeReward",
    }.items()
    for name in names.split()
}
# Where the wrappers of Gymnasium, SB3, PettingZoo and SuperSuit keep what they wrap.
_INSIDES = ("env", "venv", "envs", "aec_env", "par_env", "vec_envs")
_HARMLESS = {"close", "close_extras", "render"}
_REWARD_WRAPPERS = gymnasium.RewardWrapper, gymnasium.vector.VectorRewardWrapper


def layers_of(env: Any) -> Iterator[Layer]:
    """Every layer from the outside in. Each branch ends in a BatchEnv, or in something foreign."""
    yield Layer(env, _role(env))
    for inner in insides(env):
        yield from layers_of(inner)


def insides(env: Any) -> list[Any]:
    own = {} if isinstance(env, BatchEnv) else getattr(env, "__dict__", {})
    inner: Any = next((own[name] for name in _INSIDES if name in own), [])
    return list(inner) if isinstance(inner, list | tuple) else [inner]


def _role(env: Any) -> Role:
    kind = type(env)
    if isinstance(env, BatchEnv):
        ours = next(c for c in kind.__mro__ if c.__module__.startswith("traffic_gym."))
        return Role.UNKNOWN if _overridden(env, ours) else Role.NOTHING
    if kind.__module__.startswith(_LIBRARIES) and not _overridden(env, kind):
        if kind.__name__ == "VecNormalize" and not env.norm_obs:
            return Role.PAYS
        if kind.__name__ in _ROLES:
            return _ROLES[kind.__name__]
    for parent in _REWARD_WRAPPERS:
        if isinstance(env, parent) and _overridden(env, parent) <= {"reward", "rewards"}:
            return Role.PAYS
    return Role.UNKNOWN


def _overridden(env: Any, parent: type) -> set[str]:
    """The methods of `parent` that a subclass, or the object itself, has replaced."""
    methods = {n for n in dir(parent) if not n.startswith("__") and callable(getattr(parent, n))}
    return {
        name
        for name in methods - _HARMLESS
        if name in vars(env) or getattr(type(env), name) != getattr(parent, name)
    }
