"""The roads on which a recipe trains and validates."""

from collections.abc import Collection
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from traffic_gym.baselines.networks.inputs import Context, MeanInputs
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, blaming, choose, refused, unknown
from traffic_gym.core.overlay import names_for
from traffic_gym.core.table_fields import field_of
from traffic_gym.engine.factory.random_fields import Draws
from traffic_gym.engine.factory.tasks import remade, with_fields
from traffic_gym.engine.task.config import all_fields
from traffic_gym.engine.task.registry import Change
from traffic_gym.engine.task.running_means import RunningMeans
from traffic_gym.engine.task.task import Task
from traffic_gym.roads.convoy.config import ConvoyConfig
from traffic_gym.train.common.inputs import with_inputs
from traffic_gym.train.common.recipe import BatchPpoRecipe, EsRecipe, Recipe

_TRIAL_DRAWS = 100
_VALIDATION_ROADS = 24
_MOST_KINDS = 8


class Practice:
    """A task under a recipe's training overrides (`practice`) and domain randomisation.

    A policy's inputs are the observation, its running means, and its context (`told`).
    """

    def __init__(self, task: Task[Any], recipe: Recipe) -> None:
        self.real = task
        with blaming("practice", "practice"):
            practice = self._alike(task, _never_longer(recipe.practice, task))
        # Its episodes are never longer than the real ones.
        horizon = min(practice.config.horizon, task.config.horizon)
        self.usual = with_fields(practice, {"horizon": horizon})
        with blaming("randomize", "randomize"):
            self._draws, self.is_random = Draws(task, recipe.randomize), bool(recipe.randomize)
            self.drawn = {"cars" if name == "density" else name for name in self._draws.fields}
            if twice := self.drawn & {*recipe.practice, *map(field_of, recipe.practice)}:
                raise InputError(f"{min(twice)} is also a training override (practice).")
            trials = self._trial_roads()
            if any(road.config.horizon != horizon for road in trials):
                raise InputError("it changes the number of steps in an episode, which must stay.")
        self.cars_vary = len({road.agents for road in (self.usual, *trials)}) > 1
        self.most_agents = max(road.agents for road in (self.usual, *trials))
        told = recipe.told if isinstance(recipe.told, tuple) else self._draws.names
        self.told = self._telling("told", told) if recipe.told else Context()
        self.means = _mean_inputs(task, recipe)
        self.ignored = _columns(task, "ignored", getattr(recipe, "ignored", ()))
        self.penalties = _penalties(task, recipe)
        self.observed = len(task.observation_names)
        self.inputs = self.observed + self.means.width + len(self.told.names)
        # What the critic gets after the policy's inputs.
        self.critic_told = Context()
        if isinstance(recipe, BatchPpoRecipe) and recipe.critic_told:
            others = [name for name in self._draws.names if name not in self.told.names]
            self.critic_told = self._telling("critic_told", others)
            if recipe.shared:
                raise refused("critic_told", "the critic needs layers of its own: shared = false.")
        # The context input's values that get a network each, and the one that `by_kind` has kept.
        separate = isinstance(recipe, EsRecipe) and recipe.separate
        self.kinds: list[float] = self._kinds(trials, recipe) if separate else []
        self._only: int | None = None

    def _kinds(self, trials: list[Task[Any]], recipe: Recipe) -> list[float]:
        if len(self.told.names) != 1 or not recipe.hidden:
            raise refused("separate", "it needs a hidden layer, and one context input (told).")
        kinds = sorted({float(self.told.inputs(road.config)[0]) for road in trials})
        if not 2 <= len(kinds) <= _MOST_KINDS:
            raise refused(
                "separate", f"{self.told.names[0]} must be drawn from 2 to {_MOST_KINDS} values."
            )
        return kinds

    def kind_of(self, road: Task[Any]) -> int:
        if not self.kinds:
            return 0
        return int(np.abs(self.told.inputs(road.config) - self.kinds).argmin())

    def by_kind(self) -> list["Practice"]:
        """For each of the `kinds`, a copy that draws only that one."""
        parts = [copy(self) for _ in self.kinds]
        for kind, part in enumerate(parts):
            part._only = kind
        return parts or [self]

    def _telling(self, setting: str, names: Collection[str]) -> Context:
        if not self.is_random:
            raise refused(setting, "context inputs are drawn values, so they need randomize.")
        with blaming(setting, setting):
            for name in set(names) - set(self._draws.names):
                raise unknown("drawn field", name, self._draws.names)
            return Context(tuple(names), *zip(*map(self._draws.span, names), strict=True))

    def draw(self, random: np.random.Generator, like: Task[Any] | None = None) -> Task[Any]:
        """A road to train on. The rare draw that makes no valid road is repeated."""
        road = self._valid_draw(random, like or self.usual)
        while self._only not in (None, self.kind_of(road)):
            road = self._valid_draw(random, like or self.usual)
        return road

    def _valid_draw(self, random: np.random.Generator, task: Task[Any]) -> Task[Any]:
        for _ in range(_TRIAL_DRAWS):
            try:
                return self._alike(task, self._draws.draw(random, task.config))
            except InputError as error:
                problem = error
        raise problem

    def validation_roads(self, seed: int) -> list[Task[Any]]:
        random, count = np.random.default_rng([seed, 0, 1]), _VALIDATION_ROADS
        return (
            [self.draw(random, self.real) for _ in range(count)] if self.is_random else [self.real]
        )

    def informed(self, road: Task[Any]) -> Task[Any]:
        """`road` as a variant whose observation is flat, and ends in the context inputs."""
        if not self.told.names:
            return road
        telling = Change("told", None, partial(with_inputs, self.told), told=len(self.told.names))
        entry = replace(road.entry, changes=(*road.entry.changes, telling))
        return remade(entry, all_fields(road.config))

    @property
    def input_space(self) -> Box:
        """One car's. It keeps the observation's shape if that is all."""
        is_plain = self.inputs == self.observed
        return Box(-1, 1, self.real.observation_shape if is_plain else (self.inputs,), np.float32)

    def with_means(self, rows: Array, means: RunningMeans) -> Array:
        """The inputs for (row, column) observations of an `informed` road."""
        return self.means.inserted(rows, means, self.observed)

    def _trial_roads(self) -> list[Task[Any]]:
        random, count = np.random.default_rng(0), _TRIAL_DRAWS * self.is_random
        return [
            self._alike(self.usual, self._draws.draw(random, self.usual.config))
            for _ in range(count)
        ]

    def _alike(self, task: Task[Any], fields: dict[str, Any]) -> Task[Any]:
        changed = with_fields(task, fields)
        if not changed.agents:
            raise refused("controlled", "training needs at least 1 controlled car.")
        same_columns = changed.observation_names == task.observation_names
        if not same_columns or changed.action_kind != task.action_kind:
            raise InputError(
                f"these fields change the observation's columns or the actions: {fields}"
            )
        return changed


def _never_longer(overrides: dict[str, Any], task: Task[Any]) -> dict[str, Any]:
    """A recorded drive may end before the length that they ask for."""
    real = {name: getattr(task.config, name) for name in names_for(task.config, "horizon")}
    return {
        name: real[name]
        if type(value) in (int, float) and value > (real.get(name) or value)
        else value
        for name, value in overrides.items()
    }


def _penalties(task: Task[Any], recipe: Recipe) -> dict[str, float]:
    """Those that the recipe turns on, under their names in Convoy's `Penalties`."""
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
    with blaming(setting, setting):
        return [names.index(choose("column", name, names)) for name in chosen]
