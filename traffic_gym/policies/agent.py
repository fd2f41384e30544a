"""A policy together with the way to call it."""

import os
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol, TypeAlias

import gymnasium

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
    """A policy with its preprocessing, which goes with it onto every road.

    Scores are measured on the bare road, on the same episodes as everyone else's.

    Args:
        policy: Any kind of policy, or a name or path that `load_policy` takes.
        wrap: Takes one Gymnasium env, and returns it wrapped or as an SB3 VecEnv. Episodes are
            then played one at a time, which is slow.
        rows: Calls the policy with a row for each controlled car, however many there are, and
            gives each car wrappers of its own. It is taken for granted where the policy's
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
