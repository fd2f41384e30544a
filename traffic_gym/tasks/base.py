"""What a task tells the generic batch, env shells, evaluation and training about itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Literal, NamedTuple, Self, TypeVar

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.limits import MAX_ENVS
from traffic_gym.tasks.config import TaskConfig
from traffic_gym.tasks.snapshot import Cars, Scenery

if TYPE_CHECKING:
    from traffic_gym.tasks.registry import Entry
    from traffic_gym.tasks.view import Rule

Zeros = Callable[[tuple[int, ...], Any], Array]


class Feature(NamedTuple):
    """One observed number. Its range from `low` to `high` is mapped onto [-1, 1]."""

    name: str
    high: float
    low: float = 0


class Metric(NamedTuple):
    """One number in `info`, and how evaluation sums it up over an episode."""

    name: str
    # "per_car" is a running mean over the cars that have left, which `flow` must count.
    over_episode: Literal["mean", "sum", "last", "per_car"] = "mean"


COMMON_METRICS = (Metric("flow"), Metric("mean_speed"), Metric("stopped"))
# As a task's first feature, it makes the agents slots that may be empty. Those observe zeros.
FILLED = Feature("filled", 1)

Config = TypeVar("Config", bound=TaskConfig)


class Task(ABC, Generic[Config]):
    """A road under one config, stepped by compiled kernels. `kit.Road` is the plain way to one.

    A task holds no state. A state is a named tuple of arrays, among them `key` (uint64), whose
    first axis is the env. Two kernels act on the envs from `first` up to `last`:

        start_kernel(setup, state, scratch, first, last)
        step_kernel(setup, state, scratch, first, last, moving, actions, observations, figures)

    `actions` is (env, agent), `observations` (env, agent, feature), and `figures` (row, env):
    the reward, then the metrics. With `moving` false the kernel only observes and measures.

    A subclass names its `config_class`, and sets `agents`, `features`, `action_parts`, `scenery`
    and `setup`. Its docstring's first line is its line in `traffic-gym list`.
    """

    config_class: ClassVar[type[TaskConfig]]
    start_kernel: ClassVar[Callable[..., None]]
    step_kernel: ClassVar[Callable[..., None]]
    # The common three, then the road's own.
    metrics: ClassVar[tuple[Metric, ...]] = COMMON_METRICS
    # What titles and tables show: a metric, or "reward" for the reward a step.
    headline: ClassVar[str] = "flow"
    # As many steps as a picture shows clearly.
    clear_steps: ClassVar[int] = 300
    # Training settings, or TOML files of them: the default, then one for each other algorithm.
    recipes: Sequence[Mapping[str, Any] | Path] = ()
    # For `traffic-gym list TASK`.
    action_help: ClassVar[str] = ""
    reward_help: ClassVar[str] = ""
    # The reset options of an exact start, which `parse_start` checks and `place` carries out.
    start_options: ClassVar[tuple[str, ...]] = ()
    # Arrays of the state that equal those of `cars()`, so that one can be read without the rest.
    car_arrays: ClassVar[tuple[str, ...]] = ()
    most_envs: ClassVar[int] = MAX_ENVS

    agents: int
    features: tuple[Feature, ...]
    # The sizes of the digits of a discrete action, the wished speed last. Empty if continuous.
    action_parts: tuple[int, ...]
    scenery: Scenery
    setup: Any

    # Set when a registered task is made.
    entry: "Entry"
    observation_shape: tuple[int, ...]  # One car's. A variant's may have any.

    def __init__(self, config: Config) -> None:
        self.config = config

    def __reduce__(self) -> tuple[Any, ...]:
        return self.entry.make, (self.config.model_dump(),)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @property
    def name(self) -> str:
        return self.entry.name

    @property
    def feature_names(self) -> tuple[str, ...]:
        return tuple(feature.name for feature in self.features)

    @property
    def fractional_features(self) -> Collection[str]:
        """Those that a rule's view must not round."""
        return ()

    @property
    def described_features(self) -> tuple[Feature, ...]:
        """The features in the units that their names suggest, if a kernel's differ."""
        return self.features

    @property
    def observation_names(self) -> tuple[str, ...]:
        """The features, or the flattened entries of a variant's own observation."""
        if observer := self.entry.observer:
            return tuple(f"{observer}{list(at)}" for at in np.ndindex(self.observation_shape))
        return self.feature_names

    @property
    def action_count(self) -> int:
        """The number of discrete actions of one car; 0 if its action is continuous."""
        return int(np.prod(self.action_parts)) if self.action_parts else 0

    @property
    def has_slots(self) -> bool:
        return self.features[0] == FILLED

    @property
    def has_local_reward(self) -> bool:
        return type(self).local_rewards is not Task.local_rewards

    def feature_scales(self) -> Array:
        """What a kernel multiplies each feature by."""
        return np.float32(2) / np.array([f.high - f.low for f in self.features], np.float32)

    def baselines(self) -> Mapping[str, "Rule | Path"]:
        """Rules and weights files by name. `published` and `expert` anchor the comparisons."""
        return {}

    def why_missing(self, baseline: str) -> str | None:
        """Why this config lacks a baseline that others have."""
        return None

    @abstractmethod
    def new_state(self, envs: int, zeros: Zeros) -> Any:
        """The state of `envs` episodes. All its arrays come from `zeros(shape, dtype)`."""

    def new_scratch(self, envs: int, zeros: Zeros) -> Any:
        """One thread's working arrays, as a tuple."""
        return ()

    @abstractmethod
    def cars(self, state: Any) -> Cars:
        """The cars, a row an env, from `Cars.fixed` or `Cars.passing`."""

    def local_rewards(self, state: Any, scratch: Any) -> Array:
        """(env, agent): the last step's reward, counting only a car and those behind it."""
        raise NotImplementedError

    def parse_start(self, options: Mapping[str, Any]) -> Any:
        """The exact start that `options` ask for, checked, in the form that `place` takes."""
        raise NotImplementedError

    def place(self, state: Any, start: Any) -> None:
        """Put every episode of a started state at what `parse_start` returned."""
        raise NotImplementedError

    def by_env(self, array: Array) -> Array:
        """An array of the state, with a row an env."""
        return array

    def extract(self, state: Any, envs: Array) -> dict[str, Array]:
        """Copies of all that `envs` hold, a row an env."""
        return {name: array[envs] for name, array in state._asdict().items()}

    def insert(self, state: Any, envs: Array, rows: Mapping[str, Array]) -> None:
        """Overwrite `envs` with rows of `extract`, or with one row for all."""
        for name, values in rows.items():
            getattr(state, name)[envs] = values
