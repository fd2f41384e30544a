"""The roads on which a recipe trains and validates. A road here is a `Task` with its config."""

from collections.abc import Collection
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Box

from traffic_gym.baselines.networks.inputs import Context, MeanInputs
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, choose, prefix_errors, refused, unknown
from traffic_gym.core.overlay import synonyms_of
from traffic_gym.core.table_fields import field_of
from traffic_gym.engine.factory.random_fields import FieldSampler
from traffic_gym.engine.factory.tasks import rebuild_task, with_fields
from traffic_gym.engine.task.config import all_fields
from traffic_gym.engine.task.registry import Change
from traffic_gym.engine.task.running_means import RunningMeans
from traffic_gym.engine.task.task import Task
from traffic_gym.roads.convoy.config import ConvoyConfig
from traffic_gym.train.common.inputs import with_inputs
from traffic_gym.train.common.recipe import BatchPpoRecipe, EsRecipe, Recipe

_TRIAL_DRAWS = 100  # Draws made to check the randomisation, and the most tries for a valid one.
_VALIDATION_ROADS = 24
_MAX_KINDS = 8  # The most separate networks, one for each value of the context.


class TrainingRoads:
    """A task with a recipe's training overrides (`practice`) and domain randomisation applied.

    A policy's inputs are the observation, its running means, and then the context (`told`), which
    is the values of randomised fields. With the recipe's `separate`, `kinds` lists the values of
    the one context input, each of which gets its own network.
    """

    def __init__(self, task: Task[Any], recipe: Recipe) -> None:
        self.real = task  # The task as it is evaluated, without the training overrides.
        with prefix_errors("practice", "practice"):
            overridden = _compatible(task, _capped_at_horizon(recipe.practice, task))
        # Training episodes are never longer than the real ones.
        horizon = min(overridden.config.horizon, task.config.horizon)
        self.nominal = with_fields(overridden, {"horizon": horizon})  # Before any random draw.
        with prefix_errors("randomize", "randomize"):
            self._draws = FieldSampler(task, recipe.randomize)
            self.is_random = bool(recipe.randomize)
            self.drawn = {"cars" if name == "density" else name for name in self._draws.fields}
            if twice := self.drawn & {*recipe.practice, *map(field_of, recipe.practice)}:
                raise InputError(f"{min(twice)} is also a training override (practice).")
            trials = self._trial_roads()
            if any(road.config.horizon != horizon for road in trials):
                raise InputError("it changes the number of steps in an episode, which must stay.")
        self.cars_vary = len({road.agents for road in (self.nominal, *trials)}) > 1
        self.most_agents = max(road.agents for road in (self.nominal, *trials))
        told = recipe.told if isinstance(recipe.told, tuple) else self._draws.names
        self.told = self._context("told", told) if recipe.told else Context()
        self.means = _mean_inputs(task, recipe)
        self.ignored = _columns(task, "ignored", getattr(recipe, "ignored", ()))
        self.penalties = _penalties(task, recipe)
        # Whether training has aims that the validation return leaves out.
        self.has_other_aims = bool(self.penalties or getattr(recipe, "steady_time_gaps", None))
        self.observed = len(task.observation_names)  # The number of observed columns.
        self.inputs = self.observed + self.means.width + len(self.told.names)
        self.critic_told = Context()  # The critic's extra inputs, after the policy's.
        if isinstance(recipe, BatchPpoRecipe) and recipe.critic_told:
            others = [name for name in self._draws.names if name not in self.told.names]
            self.critic_told = self._context("critic_told", others)
            if recipe.shared:
                raise refused("critic_told", "the critic needs layers of its own: shared = false.")
        separate = isinstance(recipe, EsRecipe) and recipe.separate
        self.kinds: list[float] = self._find_kinds(trials, recipe) if separate else []
        self._only_kind: int | None = None  # Set in the copies that `by_kind` makes.

    def draw(self, random: np.random.Generator, like: Task[Any] | None = None) -> Task[Any]:
        """Return `like`, by default the training road, with its randomised fields drawn anew."""
        road = self._valid_draw(random, like or self.nominal)
        while self._only_kind not in (None, self.kind_of(road)):
            road = self._valid_draw(random, like or self.nominal)
        return road

    def validation_roads(self, seed: int) -> list[Task[Any]]:
        if not self.is_random:
            return [self.real]
        random = np.random.default_rng([seed, 0, 1])
        return [self.draw(random, self.real) for _ in range(_VALIDATION_ROADS)]

    def with_context(self, road: Task[Any]) -> Task[Any]:
        """Return a variant of `road` whose observation is flat and ends with the context."""
        if not self.told.names:
            return road
        change = Change("told", None, partial(with_inputs, self.told), told=len(self.told.names))
        entry = replace(road.entry, changes=(*road.entry.changes, change))
        return rebuild_task(entry, all_fields(road.config))

    @property
    def input_space(self) -> Box:
        """The space of one car's inputs. With no added inputs, it has the observation's shape."""
        none_added = self.inputs == self.observed
        return Box(-1, 1, self.real.observation_shape if none_added else (self.inputs,), np.float32)

    def with_means(self, rows: Array, means: RunningMeans) -> Array:
        """Insert the running means into (row, column) observations, before any context."""
        return self.means.insert_in(rows, means, self.observed)

    def kind_of(self, road: Task[Any]) -> int:
        if not self.kinds:
            return 0
        return int(np.abs(self.told.inputs(road.config) - self.kinds).argmin())

    def by_kind(self) -> list[Self]:
        """Return a copy for each of `kinds`, which draws only that kind. With none, `[self]`."""
        parts = [copy(self) for _ in self.kinds]
        for kind, part in enumerate(parts):
            part._only_kind = kind
        return parts or [self]

    def _find_kinds(self, trials: list[Task[Any]], recipe: Recipe) -> list[float]:
        if len(self.told.names) != 1 or not recipe.hidden:
            raise refused("separate", "it needs a hidden layer, and one context input (told).")
        kinds = sorted({float(self.told.inputs(road.config)[0]) for road in trials})
        if not 2 <= len(kinds) <= _MAX_KINDS:
            name = self.told.names[0]
            raise refused("separate", f"{name} must be drawn from 2 to {_MAX_KINDS} values.")
        return kinds

    def _context(self, setting: str, names: Collection[str]) -> Context:
        if not self.is_random:
            raise refused(setting, "context inputs are drawn values, so they need randomize.")
        with prefix_errors(setting, setting):
            for name in set(names) - {*self._draws.names, *self._draws.derived}:
                raise unknown("drawn field", name, [*self._draws.names, *self._draws.derived])
            return Context(tuple(names), *zip(*map(self._draws.span, names), strict=True))

    def _valid_draw(self, random: np.random.Generator, task: Task[Any]) -> Task[Any]:
        for _ in range(_TRIAL_DRAWS):
            try:
                return _compatible(task, self._draws.draw(random, task.config))
            except InputError as error:
                problem = error
        raise problem

    def _trial_roads(self) -> list[Task[Any]]:
        random, task = np.random.default_rng(0), self.nominal
        draws = (self._draws.draw(random, task.config) for _ in range(_TRIAL_DRAWS))
        return [_compatible(task, fields) for fields in draws] if self.is_random else []


def _compatible(task: Task[Any], fields: dict[str, Any]) -> Task[Any]:
    """Return `task` with `fields` set, and refuse them if the same policy could not drive it."""
    changed = with_fields(task, fields)
    if not changed.agents:
        raise refused("controlled", "training needs at least 1 controlled car.")
    same_columns = changed.observation_names == task.observation_names
    if not same_columns or changed.action_kind != task.action_kind:
        raise InputError(f"these fields change the observation's columns or the actions: {fields}")
    return changed


def _capped_at_horizon(overrides: dict[str, Any], task: Task[Any]) -> dict[str, Any]:
    """Cap overrides of the episode's length at the task's own: a recorded drive may end sooner."""
    real = {name: getattr(task.config, name) for name in synonyms_of(task.config, "horizon")}
    numbers = {name: value for name, value in overrides.items() if type(value) in (int, float)}
    too_long = [name for name, value in numbers.items() if value > (real.get(name) or value)]
    return overrides | {name: real[name] for name in too_long}


def _penalties(task: Task[Any], recipe: Recipe) -> dict[str, float]:
    """Return the training penalties that the recipe sets, named as in Convoy's `Penalties`."""
    names = {"ttc_weight": "closing", "longest_time_gap": "longest_time_gap"}
    asked = [setting for setting in names if getattr(recipe, setting, None)]
    if asked and not isinstance(task.config, ConvoyConfig):
        raise refused(asked[0], f"it is for the roads behind a drive, and {task.name} is none.")
    return {names[setting]: float(getattr(recipe, setting)) for setting in asked}


def _mean_inputs(task: Task[Any], recipe: Recipe) -> MeanInputs:
    if not recipe.running_means:
        return MeanInputs()
    chosen = _columns(task, "running_means_of", recipe.running_means_of)
    return MeanInputs(recipe.running_means, tuple(chosen or range(len(task.observation_names))))


def _columns(task: Task[Any], setting: str, chosen: Collection[str]) -> list[int]:
    names = task.observation_names
    with prefix_errors(setting, setting):
        return [names.index(choose("column", name, names)) for name in chosen]
