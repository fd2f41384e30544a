"""`Task`: the interface between a road and the batch, envs, evaluation and training."""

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
from traffic_gym.engine.task.cars import (
    ABSENT,
    Cars,
    Scenery,
    ahead_in_lane,
    columns_by_agent,
    gather_columns,
)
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
    """A road under one config, stepped by compiled kernels. `kit.Road` needs only NumPy.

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
    #: `COMMON_METRICS`, then the road's own.
    metrics: ClassVar[tuple[Metric, ...]] = COMMON_METRICS
    #: What titles and tables show: a metric, or "reward" for the reward per step.
    headline: ClassVar[str] = "flow"
    #: The number of steps that a picture can show clearly.
    clear_steps: ClassVar[int] = 300
    #: Training settings, or TOML files of them: the default, then one for each other algorithm.
    recipes: Sequence[Mapping[str, Any] | Path] = ()
    #: Descriptions of the action and the reward, for `traffic-gym list TASK`.
    action_help: ClassVar[str] = ""
    reward_help: ClassVar[str] = ""
    #: The reset options that set every car's start. `parse_start` checks them, `place` applies.
    start_options: ClassVar[tuple[str, ...]] = ()
    # Arrays of the state that equal those of `cars()`, so that one can be read without the rest.
    car_arrays: ClassVar[tuple[str, ...]] = ()
    # Metrics that evaluation adds from the cars' trajectories: "lane_changes" or "low_ttc".
    trajectory_metrics: ClassVar[tuple[str, ...]] = ()
    # The share of a continuous action's range that good policies use. It scales policy searches.
    usual_action: ClassVar[float] = 1.0
    # A road whose policies also run here, as its features and action are a prefix of this road's.
    takes_weights_of: ClassVar[str | None] = None
    most_envs: ClassVar[int] = MAX_ENVS
    # The field values under which a variant's `driver` function drives all cars. None if it cannot.
    driver_fields: ClassVar[Mapping[str, Any] | None] = None

    agents: int
    features: tuple[Feature, ...]
    #: The sizes of the choices in one discrete action, the desired speed last. Empty if continuous.
    action_parts: tuple[int, ...]
    #: How many numbers a car's continuous action has. With several, actions have one more axis.
    action_numbers: int = 1
    scenery: Scenery
    setup: Any  # The constants that the kernels take as their first argument.

    # Set when a registered task is made.
    entry: Entry
    observation_shape: tuple[int, ...]  # For one car. A variant's can have any shape.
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
        """The names of the features that a rule's `View` must not round to integers."""
        return ()

    @property
    def observation_names(self) -> tuple[str, ...]:
        """The names of the features, or of the flattened entries of a variant's observation."""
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
        if self.entry.reward_change:
            return any(self.entry.reward_terms.values())
        return type(self).local_rewards is not Task.local_rewards

    @property
    def _reward_splits(self) -> bool:
        """Whether `_rewards_by_car` gives the parts of the reward that this task pays."""
        entry = self.entry
        is_own = entry.shipped and not entry.reward_change
        return bool(is_own) and type(self)._rewards_by_car is not Task._rewards_by_car

    @property
    def as_kernels_see_it(self) -> "Task[Any]":
        """The task with the road's own actions and metrics, where a variant has others."""
        return self._unvaried or self

    def feature_scales(self) -> Array:
        """Return 2 / range for each feature, by which a kernel scales it to [-1, 1]."""
        return np.float32(2) / np.array([f.high - f.low for f in self.features], np.float32)

    def baselines(self) -> Mapping[str, Rule | Path]:
        """Return rules and weights files by name.

        Scores are compared with two of them: `published`, the road's uncontrolled driving rule,
        and `expert`.
        """
        return self.entry.shipped.baselines(self) if self.entry.shipped else {}

    def why_missing(self, baseline: str) -> str | None:
        """Return the reason that this config lacks a baseline that other configs have, if any."""
        return self.entry.shipped.why_missing(baseline, self) if self.entry.shipped else None

    def uncontrolled_rule(self) -> Rule | None:
        """Return the rule by which a controlled car drives while it does not comply."""
        rule = self.baselines().get("published")
        return rule if callable(rule) else None

    def ignore_actions(self) -> None:
        """Let a built-in road's driver model drive the controlled cars, which are still scored."""
        self.setup = self.setup._replace(obeys=False)

    def drives_played(self, state: Any) -> Array | None:
        """Return the name of the speed record that each env's lead car replays, if they vary."""
        return None

    @property
    def _task_for_rules(self) -> "Task[Any]":
        """The task that rules are shown, whose fields are in the units of the observation."""
        return self

    def fields_told(self, trained_on: str) -> Any:
        """Return the config that a policy takes as input, in the units of the road `trained_on`."""
        return self.config

    def hint_for_actions(self, count: int) -> str:
        """Return advice on making a policy with `count` discrete actions fit this task."""
        return ""

    @abstractmethod
    def new_state(self, envs: int, zeros: Zeros) -> Any:
        """Allocate the state of `envs` episodes. Every array comes from `zeros(shape, dtype)`."""

    def new_scratch(self, envs: int, zeros: Zeros) -> Any:
        """Allocate one thread's working arrays, as a tuple."""
        return ()

    @abstractmethod
    def cars(self, state: Any) -> Cars:
        """Return the cars as (env, car) arrays, built by `Cars.fixed` or `Cars.passing`."""

    def local_rewards(self, state: Any, scratch: Any) -> Array:
        """Return the last step's (env, agent) rewards, counting only a car and those behind it."""
        raise NotImplementedError

    def _rewards_by_car(self, state: Any, cars: Cars) -> Array:
        """Return each of `cars`' part of the last reward, up to a factor, where that is a sum."""
        raise NotImplementedError

    def _top_speeds(self, state: Any) -> Array | None:
        """Return the (env, car) top speeds, on a road where they differ from car to car."""
        return None

    def _ids_by_agent(self, state: Any) -> Array:
        """Return the id of each agent's car, or -1, as (env, agent). Override it only for speed."""
        cars = self.cars(state)
        return gather_columns(cars.id, columns_by_agent(cars.agent, self.agents), ABSENT)

    def _distinct_actions(self, state: Any, scratch: Any, hold: int) -> Array | None:
        """Return a mask (env, agent, action) that keeps one of each set of actions that act alike.

        Two actions act alike if, repeated for `hold` steps, they leave the same road whatever the
        noise and the other cars' actions. None means that no actions are known to act alike.
        """
        return None

    def trajectory_metrics_of(self, state: Any) -> dict[str, Array]:
        """Return the trajectory metrics by env, on a road whose kernel accumulates them."""
        raise NotImplementedError

    def share_without_slot(self, state: Any) -> float:
        """Return the share of the cars meant to be controlled that found no free slot."""
        return 0.0

    def parse_start(self, options: Mapping[str, Any]) -> Any:
        """Validate the reset options that set every car's start, and return what `place` takes."""
        raise NotImplementedError

    def place(self, state: Any, start: Any) -> None:
        """Overwrite every episode of a started state with what `parse_start` returned."""
        raise NotImplementedError

    def gaps_and_speeds_ahead(self, cars: Cars) -> tuple[Array, Array]:
        return ahead_in_lane(cars, self.scenery)

    @property
    def _reads_in_si(self) -> bool:
        """Whether the task supports `read_controlled`."""
        return self.scenery.in_metres

    def read_controlled(self, state: Any, out: Array) -> None:
        """Fill `out` with the controlled cars' true speeds and gaps, laid out as in `readings`."""
        cars = self.cars(state)
        read_from_cars(cars, *ahead_in_lane(cars, self.scenery), out)

    @property
    def draws_drivers(self) -> bool:
        """Whether human drivers' parameters are random, even with the field `spread` at 0."""
        return False

    def fields_behind_a_leader(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the fields for a string stability test, given the user's own fields."""
        raise InputError(
            f"{self.name} has no leader whose speed can be set. Use Convoy, Freeway or a variant."
        )

    def take_speeds(self, state: Any, speeds: Array) -> None:
        """Store the (env, car) speeds that a user's `driver` wants in the next step."""
        raise NotImplementedError

    def end_warmup(self, state: Any) -> None:
        """Forget what was counted while a user's `driver` drove the warm-up."""

    def by_env(self, array: Array, copy_as: Any = None) -> Array:
        """View a state array with the env as its first axis, or copy it to the dtype `copy_as`."""
        return array if copy_as is None else array.astype(copy_as)

    def extract(self, state: Any, envs: Array) -> dict[str, Array]:
        """Copy the state of `envs` into arrays whose first axis is the env."""
        return {name: array[envs] for name, array in state._asdict().items()}

    def insert(self, state: Any, envs: Array, rows: Mapping[str, Array]) -> None:
        """Overwrite the state of `envs` with rows from `extract`, or with one row for all."""
        for name, values in rows.items():
            getattr(state, name)[envs] = values


def assemble(
    entry: Entry, fields: Mapping[str, Any], observation_shape: tuple[int, ...] | None = None
) -> Task[Any]:
    """Build and check an entry's task. Pass `observation_shape` if a variant changes it."""
    task: Task[Any] = entry.task_class(entry.config(fields))
    _check_attributes(task)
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
    """Return the action space after the variants' `changes`, where the road's is `own`."""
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


def _check_attributes(task: Task[Any]) -> None:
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
