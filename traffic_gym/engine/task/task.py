"""What a task tells the generic batch, env shells, evaluation and training about itself."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, choose, refused, whole_number
from traffic_gym.core.limits import MAX_ENVS
from traffic_gym.engine.task.cars import Cars, Scenery, ahead_in_lane
from traffic_gym.engine.task.config import TaskConfig, all_fields, disturbances
from traffic_gym.engine.task.features import (
    COMMON_METRICS,
    FILLED,
    MOST_NUMBERS,
    ActionKind,
    Feature,
    Metric,
)
from traffic_gym.engine.task.readings import read_from_cars
from traffic_gym.engine.task.registry import Change, Entry
from traffic_gym.engine.task.view import Rule

Zeros = Callable[[tuple[int, ...], Any], Array]


Config = TypeVar("Config", bound=TaskConfig)


class Task(ABC, Generic[Config]):
    """A road under one config, stepped by compiled kernels. `kit.Road` is the plain way to one.

    A task holds no state. A state is a named tuple of arrays, among them `key` (uint64), whose
    first axis is the env. Two kernels act on the envs from `first` up to `last`:

        start_kernel(setup, state, scratch, first, last)
        step_kernel(setup, state, scratch, first, last, moving, actions, observations, measures)

    `actions` is (env, agent), `observations` (env, agent, feature), and `measures` (row, env):
    the reward, then the metrics. With `moving` false the kernel only observes and measures.

    A subclass names its `config_class`, and sets `agents`, `features`, `action_parts`, `scenery`
    and `setup`. Its docstring's first line is its line in `traffic-gym list`.
    """

    config_class: ClassVar[type[TaskConfig]]
    start_kernel: ClassVar[Callable[..., None]]
    step_kernel: ClassVar[Callable[..., None]]
    #: The common three, then the road's own.
    metrics: ClassVar[tuple[Metric, ...]] = COMMON_METRICS
    #: What titles and tables show: a metric, or "reward" for the reward per step.
    headline: ClassVar[str] = "flow"
    #: As many steps as a picture shows clearly.
    clear_steps: ClassVar[int] = 300
    #: Training settings, or TOML files of them: the default, then one for each other algorithm.
    recipes: Sequence[Mapping[str, Any] | Path] = ()
    #: For `traffic-gym list TASK`.
    action_help: ClassVar[str] = ""
    reward_help: ClassVar[str] = ""
    #: The reset options of an exact start, which `parse_start` checks and `place` carries out.
    start_options: ClassVar[tuple[str, ...]] = ()
    # Arrays of the state that equal those of `cars()`, so that one can be read without the rest.
    car_arrays: ClassVar[tuple[str, ...]] = ()
    # Metrics that evaluation adds from the cars' trajectories: "lane_changes" or "low_ttc".
    trajectory_metrics: ClassVar[tuple[str, ...]] = ()
    # The share of a continuous action's range that good policies use, and searches start with.
    usual_action: ClassVar[float] = 1.0
    # A road whose columns and action are the first of this one's, so that its weights run here.
    takes_weights_of: ClassVar[str | None] = None
    most_envs: ClassVar[int] = MAX_ENVS
    # The fields under which a user's function drives, through `take_speeds`. None if none can.
    driver_fields: ClassVar[Mapping[str, Any] | None] = None

    agents: int
    features: tuple[Feature, ...]
    #: The sizes of the digits of a discrete action, the desired speed last. Empty if continuous.
    action_parts: tuple[int, ...]
    #: How many numbers a car's continuous action has. With several, actions have one more axis.
    action_numbers: int = 1
    scenery: Scenery
    setup: Any

    # Set when a registered task is made.
    entry: Entry
    observation_shape: tuple[int, ...]  # One car's. A variant's may have any.
    _unvaried: "Task[Any] | None" = None

    def __init__(self, config: Config) -> None:
        self.config = config

    def __reduce__(self) -> tuple[Any, ...]:
        return assemble, (self.entry, all_fields(self.config), self.observation_shape)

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
    def observation_names(self) -> tuple[str, ...]:
        """The features, or the flattened entries of a variant's own observation."""
        if observer := self.entry.observer:
            return tuple(f"{observer}{list(at)}" for at in np.ndindex(self.observation_shape))
        return self.feature_names

    @property
    def action_count(self) -> int:
        """The number of discrete actions of one car; 0 if its action is continuous."""
        return math.prod(self.action_parts) if self.action_parts else 0

    @property
    def action_kind(self) -> ActionKind:
        return ActionKind(self.action_parts, self.action_numbers)

    @property
    def has_slots(self) -> bool:
        return self.features[0] == FILLED

    @property
    def has_local_reward(self) -> bool:
        if self.entry.payer:
            return any(self.entry.reward_terms.values())
        return type(self).local_rewards is not Task.local_rewards

    @property
    def as_kernels_see_it(self) -> "Task[Any]":
        """The task with the road's own actions and metrics, where a variant has others."""
        return self._unvaried or self

    def feature_scales(self) -> Array:
        """What a kernel multiplies each feature by."""
        return np.float32(2) / np.array([f.high - f.low for f in self.features], np.float32)

    def baselines(self) -> Mapping[str, Rule | Path]:
        """Rules and weights files by name. `published` and `expert` anchor the comparisons."""
        return self.entry.shipped.baselines(self) if self.entry.shipped else {}

    def why_missing(self, baseline: str) -> str | None:
        """Why this config lacks a baseline that others have."""
        return self.entry.shipped.why_missing(baseline, self) if self.entry.shipped else None

    def uncontrolled_rule(self) -> Rule | None:
        """How a controlled car drives while it does not comply."""
        rule = self.baselines().get("published")
        return rule if callable(rule) else None

    def ignore_actions(self) -> None:
        """Let a shipped road's own drivers drive the controlled cars, which are still scored."""
        self.setup = self.setup._replace(obeys=False)

    def drives_played(self, state: Any) -> Array | None:
        """By env, the name of its recorded drive, if there are several."""
        return None

    @property
    def _seen_by_rules(self) -> "Task[Any]":
        """The task whose fields are in the units of the observation."""
        return self

    def fields_told(self, trained_on: str) -> Any:
        """The config that gives a policy from that road its context, if their units differ."""
        return self.config

    def hint_for_actions(self, count: int) -> str:
        """How a policy with `count` discrete actions could be made to fit."""
        return ""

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

    def trajectory_metrics_of(self, state: Any) -> dict[str, Array]:
        """An evaluation's metrics of single cars, by env, on a road whose kernel sums them up."""
        raise NotImplementedError

    def share_without_slot(self, state: Any) -> float:
        """Of the cars that were to be controlled in these episodes, those that found no slot."""
        return 0.0

    def parse_start(self, options: Mapping[str, Any]) -> Any:
        """The exact start that `options` ask for, checked, in the form that `place` takes."""
        raise NotImplementedError

    def place(self, state: Any, start: Any) -> None:
        """Put every episode of a started state at what `parse_start` returned."""
        raise NotImplementedError

    def gaps_and_speeds_ahead(self, cars: Cars) -> tuple[Array, Array]:
        return ahead_in_lane(cars, self.scenery)

    @property
    def _reads_in_si(self) -> bool:
        """Whether it offers `read_controlled`."""
        return self.scenery.in_metres

    def read_controlled(self, state: Any, out: Array) -> None:
        """Fill in the controlled cars' true `readings`. A road may have a faster way."""
        cars = self.cars(state)
        read_from_cars(cars, *ahead_in_lane(cars, self.scenery), out)

    @property
    def draws_drivers(self) -> bool:
        """Whether the humans behind a leader differ from seed to seed, even without `spread`."""
        return False

    def fields_behind_a_leader(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Those that put a controlled car behind a `drive` of arrays. `given` are the user's."""
        raise InputError(
            f"{self.name} has no leader whose speed can be set. Use Convoy, Freeway or a variant."
        )

    def take_speeds(self, state: Any, speeds: Array) -> None:
        """Keep the (env, car) speeds that a user's `driver` wants in the next step."""
        raise NotImplementedError

    def end_warmup(self, state: Any) -> None:
        """Forget what was counted while a user's `driver` drove the warm-up."""

    def by_env(self, array: Array, copy_as: Any = None) -> Array:
        """An array of the state with a row an env; with `copy_as`, a copy of that dtype."""
        return array if copy_as is None else array.astype(copy_as)

    def extract(self, state: Any, envs: Array) -> dict[str, Array]:
        """Copies of all that `envs` hold, a row an env."""
        return {name: array[envs] for name, array in state._asdict().items()}

    def insert(self, state: Any, envs: Array, rows: Mapping[str, Array]) -> None:
        """Overwrite `envs` with rows of `extract`, or with one row for all."""
        for name, values in rows.items():
            getattr(state, name)[envs] = values


def assemble(
    entry: Entry, fields: Mapping[str, Any], observation_shape: tuple[int, ...] | None = None
) -> Task[Any]:
    """The entry's task. A variant's `observation_shape` is known only once it has been tried."""
    task: Task[Any] = entry.task_class(entry.config(fields))
    _check_described(task)
    task.entry, task.observation_shape = entry, observation_shape or (len(task.features),)
    _check_drivers(task)
    if entry.without_control:
        task.ignore_actions()
    if not entry.actor and not entry.reward_terms:
        return task
    varied: Any = object.__new__(type(task))
    vars(varied).update(vars(task), _unvaried=task)
    varied.metrics = (*task.metrics, *(Metric(f"reward_{name}") for name in entry.reward_terms))
    varied.action_parts, varied.action_numbers = action_kind_under(entry.changes, task.action_kind)
    return varied


def action_kind_under(changes: Sequence[Change], own: ActionKind) -> ActionKind:
    given = (c.action_kind for c in reversed(changes) if c.action and c.action_kind is not None)
    return next(given, own)


def _check_drivers(task: Task[Any]) -> None:
    for name, value in (task.driver_fields or {}).items():
        if task.entry.driver and getattr(task.config, name) != value:
            raise refused(
                name, f"{task.name}'s driver function drives every car. Give one of them."
            )
        if not task.entry.driver and getattr(task.config, name) == value:
            raise refused(name, f"{value!r} needs one: register(name, base=..., driver=function).")
    if "compliance" in disturbances(task.config) and not task.uncontrolled_rule():
        raise refused(
            "compliance",
            f"a car that does not comply drives as the rule `published`, which {task.name} lacks.",
        )


def _check_described(task: Task[Any]) -> None:
    needed, name = ("agents", "features", "action_parts", "scenery", "setup"), type(task).__name__
    if missing := [part for part in needed if not hasattr(task, part)]:
        raise InputError(f"{name} does not set {', '.join(missing)}. See help(kit.Task).")
    if not isinstance(task.agents, Integral):
        raise InputError(f"{name}.agents is {task.agents!r}. Use a number, such as config.agents.")
    numbers = whole_number(f"{name}.action_numbers", task.action_numbers, 1, MOST_NUMBERS)
    if numbers > 1 and task.action_parts:
        raise InputError(f"{name}.action_numbers is for a continuous action: action_parts = ().")
    if isinstance(task.recipes, Mapping | str | Path):
        raise InputError(f"{name}.recipes must be a list of recipes, the default first.")
    if not task.features or any(feature.high <= feature.low for feature in task.features):
        raise InputError(f"{name} needs at least one feature, each with its high above its low.")
    if task.metrics[: len(COMMON_METRICS)] != COMMON_METRICS:
        raise InputError(f"{name}.metrics must start with kit.COMMON_METRICS.")
    choose(f"{name}.headline", task.headline, ["reward", *(m.name for m in task.metrics)])
