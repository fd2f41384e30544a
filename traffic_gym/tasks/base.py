"""What a task tells the generic batch, env shells, evaluation and training about itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, Generic, Literal, NamedTuple, TypeVar

import numpy as np
from pydantic import Field

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import refused, unknown
from traffic_gym.core.limits import MAX_CARS, MAX_STEPS
from traffic_gym.core.settings import Settings
from traffic_gym.tasks.snapshot import Cars, Scenery

Zeros = Callable[[tuple[int, ...], Any], Array]
Horizon = Annotated[int, Field(ge=1, le=MAX_STEPS)]
Warmup = Annotated[int, Field(ge=0, le=MAX_STEPS)]
CarCount = Annotated[int, Field(ge=0, le=MAX_CARS)]


class TaskConfig(Settings):
    """The fields of one task."""

    horizon: Horizon = 1000
    """Steps until an episode is truncated."""


def count_controlled(controlled: int | Literal["all"], available: int) -> int:
    """How many cars a `controlled` field asks for, if that many are available."""
    if controlled == "all":
        return available
    if controlled > available:
        raise refused(
            "controlled",
            f"{controlled} is more than the {available} cars that can be. "
            f"Use 0 to {available}, or 'all'.",
        )
    return controlled


class Feature(NamedTuple):
    """One observed number. Its range from `low` to `high` is mapped onto [-1, 1]."""

    name: str
    high: float
    low: float = 0


class Metric(NamedTuple):
    """One number in `info`, and how evaluation sums it up over an episode."""

    name: str
    # "per_car" is a running mean over the cars that have left, weighted by them across episodes.
    over_episode: Literal["mean", "sum", "last", "per_car"] = "mean"


COMMON_METRICS = (Metric("flow"), Metric("mean_speed"), Metric("stopped"))

Config = TypeVar("Config", bound=TaskConfig)


class Task(ABC, Generic[Config]):
    """The description of a task under one config. It holds no state: a Batch does.

    A state is a named tuple of arrays, among them `key`, whose first axis is the unit of work
    that threads share out. Two compiled kernels act on the units from `first` up to `last`:

        start_kernel(setup, state, scratch, first, last)
        step_kernel(setup, state, scratch, first, last, moving, actions, observations, figures)

    `actions` is (env, agent), `observations` (env, agent, feature), and `figures` (row, env):
    the reward, then the metrics. With `moving` false the kernel only observes and measures.
    """

    start_kernel: ClassVar[Callable[..., None]]
    step_kernel: ClassVar[Callable[..., None]]
    metrics: ClassVar[tuple[Metric, ...]] = COMMON_METRICS
    reset_options: ClassVar[tuple[str, ...]] = ()
    # Arrays of the state that belong to no one env, and outlast the reset of some.
    shared_state: ClassVar[tuple[str, ...]] = ()
    tracks_jams: ClassVar[bool] = False

    agents: int
    features: tuple[Feature, ...]
    # The sizes of the digits of a discrete action, the wished speed last. Empty if continuous.
    action_parts: tuple[int, ...]
    scenery: Scenery
    setup: Any

    def __init__(self, name: str, config: Config) -> None:
        self.name = name
        self.config = config

    @property
    def observation_names(self) -> tuple[str, ...]:
        return tuple(feature.name for feature in self.features)

    @property
    def action_count(self) -> int:
        """The number of discrete actions of one car; 0 if its action is continuous."""
        return int(np.prod(self.action_parts)) if self.action_parts else 0

    def feature_scales(self) -> Array:
        """What a kernel multiplies each feature by."""
        return np.float32(2) / np.array([f.high - f.low for f in self.features], np.float32)

    @abstractmethod
    def new_state(self, envs: int, zeros: Zeros) -> Any:
        """The state of `envs` episodes. All its arrays come from `zeros`."""

    @abstractmethod
    def new_scratch(self, envs: int, zeros: Zeros) -> Any:
        """One thread's working arrays."""

    @abstractmethod
    def cars(self, state: Any, envs: Array) -> Cars:
        """Copies of the cars of `envs`, a row an env."""

    @abstractmethod
    def local_rewards(self, state: Any, scratch: Any, envs: Array) -> Array:
        """(env, agent): the last step's reward, counting only a car and those behind it."""

    def locate(self, state: Any, envs: Array) -> tuple[Any, ...]:
        """The index that selects `envs` from any array of the state, a row an env."""
        return (envs,)

    def parse_options(self, options: Mapping[str, Any]) -> Any:
        """The exact start that reset options ask for, or None for the config's own."""
        for name in options:
            if name not in self.reset_options:
                raise unknown(f"{self.name} reset option", name, self.reset_options)
        return None

    def place(self, state: Any, start: Any) -> None:
        """Put every episode of a started state at what `parse_options` returned."""
        raise NotImplementedError
