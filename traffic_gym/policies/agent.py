"""`Agent`, a policy with its wrappers and calling convention, and the types of all policies."""

import os
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol, TypeAlias

import gymnasium
import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.envs.argument import Steppable


class Predictor(Protocol):
    """Anything with SB3's `predict`."""

    def predict(
        self,
        observation: Any,
        state: Any = ...,
        episode_start: Any = ...,
        deterministic: bool = ...,
    ) -> tuple[Any, Any]: ...


# A function of a batch of observations, a torch module, or an object with `predict`.
Actor: TypeAlias = Callable[[Array], Any] | Predictor
# A baseline's name, a run folder, a weights file, an SB3 zip, or "module:factory".
PolicySource: TypeAlias = str | os.PathLike[str]
Wrap: TypeAlias = Callable[[gymnasium.Env], Steppable]


@dataclass(frozen=True)
class Agent:
    """A policy together with its preprocessing, which is applied on every road that it drives.

    Scores are measured on the bare road, on the same episodes as for any other policy.

    Args:
        policy: Any kind of policy, or a name or path that `load_policy` takes.
        wrap: Takes one Gymnasium env, and returns it wrapped or as an SB3 VecEnv. Episodes are
            then run one at a time, which is slow.
        rows: Calls the policy with a row for each controlled car, however many there are, and
            gives each car wrappers of its own. This is implied if the policy's
            `observation_space` is one car's.
        deterministic: False samples the actions of an SB3 model or a torch module, repeatably.

    Example:
        agent = traffic_gym.Agent(model, wrap=lambda env: FrameStackObservation(env, 4))
        traffic_gym.evaluate("PaceCar", agent)
    """

    policy: Actor | PolicySource
    wrap: Wrap | None = None
    _: KW_ONLY
    rows: bool = False
    deterministic: bool = True

    def __post_init__(self) -> None:
        named = isinstance(self.policy, str | os.PathLike)
        if not (named or callable(self.policy) or hasattr(self.policy, "predict")):
            raise InputError(
                f"policy: {self.policy!r} is not allowed. Use a function of the observations, a "
                "torch module, an object with SB3's predict, or a name or path."
            )
        if self.wrap is not None and not callable(self.wrap):
            raise InputError("wrap: use a function that takes an env and returns it wrapped.")
        for name in ("rows", "deterministic"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name}: {getattr(self, name)!r} is not allowed. Use a bool.")


PolicyLike: TypeAlias = Actor | PolicySource | Agent


def as_agent(policy: Any) -> Agent:
    return policy if isinstance(policy, Agent) else Agent(policy)


def expected_shape(policy: object) -> tuple[int, ...] | None:
    """Return the shape of one observation, if the policy has an `observation_space`."""
    return getattr(getattr(policy, "observation_space", None), "shape", None)


def accepts_shape(policy: object, shape: tuple[int, ...] | None) -> bool:
    """Return whether a policy accepts this shape. SB3 transposes images by itself."""
    expects, space = expected_shape(policy), getattr(policy, "observation_space", None)
    transposes = hasattr(policy, "predict") and getattr(space, "dtype", None) == np.uint8
    return expects == shape or bool(transposes and shape and expects == (shape[-1], *shape[:-1]))
