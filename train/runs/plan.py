"""A run's plan: task, recipe, seed and initial weights, checked before any file is written."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from traffic_gym.core.errors import InputError, prefix_errors, refused, require_extra, whole_number
from traffic_gym.core.table_fields import field_of, is_stored_file
from traffic_gym.engine.factory.random_fields import FieldSampler
from traffic_gym.engine.factory.tasks import rebuild_task, stored_fields, with_fields
from traffic_gym.engine.probe import warn_of_faults
from traffic_gym.engine.task.config import Fields
from traffic_gym.engine.task.registry import TASKS, env_id, stored_task_name
from traffic_gym.engine.task.task import Task
from traffic_gym.envs.argument import EnvLike, read_env
from traffic_gym.storage.files import PathLike
from traffic_gym.storage.run_folder import RunFolder
from traffic_gym.train.common.learner import MAX_SEED
from traffic_gym.train.common.recipe import (
    RECIPES,
    BatchPpoRecipe,
    GradientRecipe,
    Recipe,
    Sb3Recipe,
    chosen_algorithm,
    resolve_recipe,
)
from traffic_gym.train.common.training_roads import TrainingRoads
from traffic_gym.train.runs.start import Start

# Recipe settings (see common/recipe.py) that a stored plan omits while they are at their defaults.
# A sweep names each job by a hash of its stored plan, so jobs older than them keep their names.
_OMITTED_AT_DEFAULT = (
    *("log_std_init", "speed_decay", "heads"),
    *("randomize", "told", "critic_told", "running_means", "running_means_of"),
    *("linear_first", "starts", "small_difference", "ignored", "ttc_weight", "longest_time_gap"),
    "steady_time_gaps",
)
_SIZED_DRAWS = 20  # The randomised roads whose size is checked before training.
_LONG_VALIDATION = 10**8  # Steps of a road. The shipped recipes' validations take under a million.


@dataclass(frozen=True)
class Plan:
    task: Task[Any]
    recipe: Recipe
    seed: int
    start: Start | None  # The trained weights to fine-tune, if any.
    roads: TrainingRoads

    @classmethod
    def resolve(
        cls, task: Task[Any], settings: Mapping[str, Any], seed: int, start: Start | None = None
    ) -> Self:
        if start:
            settings = start.settings(task, chosen_algorithm(task, settings), dict(settings))
        recipe = resolve_recipe(task, settings)
        if "practice" not in settings and not task.recipes:
            recipe = _yielding_to_user(recipe, task)
        roads = TrainingRoads(task, recipe)
        if _uses_sb3(recipe) and roads.cars_vary:
            raise refused(
                "randomize",
                f"it changes the number of controlled cars, which {recipe.algorithm} cannot "
                "follow. Use batch-ppo or cem.",
            )
        changed = {*roads.drawn, *recipe.practice}  # Fields that training randomises or overrides.
        if isinstance(recipe, GradientRecipe) and "compliance" in changed:
            raise refused("algorithm", "gradient has no backward pass for compliance. Use es.")
        if start:
            start.network(roads)  # Raises if the weights do not fit.
        return cls(task, recipe, whole_number("seed", seed, 0, MAX_SEED), start, roads)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any], start: Start | None) -> Self:
        entry = TASKS[stored_task_name(stored["env"], stored.get("module"))]
        task = rebuild_task(entry, stored["config"])
        defaults = _omitted_defaults(RECIPES[chosen_algorithm(task, stored["recipe"])])
        return cls.resolve(task, defaults | stored["recipe"], stored["seed"], start)

    def as_dict(self) -> dict[str, Any]:
        defaults = _omitted_defaults(type(self.recipe)).items()
        left_out = {name for name, d in defaults if getattr(self.recipe, name) in (d, d or ())}
        plan = {
            "env": env_id(self.task.name),
            "config": stored_fields(self.task),
            "recipe": self.recipe.model_dump(mode="json", exclude=left_out),
            "seed": self.seed,
            "module": self.task.entry.module,
            "start_from": self.start and self.start.described(),
        }
        return {key: value for key, value in plan.items() if value is not None}

    def check_installed(self) -> None:
        if getattr(self.recipe, "imitation", 0):
            require_extra("train", "Imitating the expert", "torch")
        if _uses_sb3(self.recipe):
            feature = f"Training with {self.recipe.algorithm}"
            require_extra("train", feature, "stable_baselines3", "tensorboard")


def make_plan(
    env: EnvLike,
    fields: Fields,
    recipe: Mapping[str, Any],
    seed: int | None,
    start_from: PathLike | None = None,
    resumed: RunFolder | None = None,
) -> Plan:
    """Plan a new run, or read the plan in `resumed` and check that the arguments agree with it."""
    given_env = read_env(env, {} if resumed else fields)
    for name, value in given_env.settings().items():
        if recipe.get(name, value) != value:
            raise refused(name, f"the env was made with {value!r}, but the recipe asks otherwise.")
    task, recipe = given_env.bare_task(), {**given_env.settings(), **recipe}
    warn_of_faults(task)
    start = None if start_from is None else Start.read(start_from, task)
    if not resumed:
        plan = Plan.resolve(task, recipe, 0 if seed is None else seed, start)
        _check_episode_length(plan)
        for name in sorted(plan.roads.drawn & {*map(field_of, fields), *fields}):
            note = "so its given value holds only in the closing evaluation."
            warnings.warn(f"randomize draws {name}, {note}", stacklevel=3)
        return plan
    run, weights = resumed.read(), resumed.start_weights()
    with prefix_errors(resumed.path):
        stored_start = Start(run["start_from"]["source"], weights) if weights else None
        # A drive or drivers file may have moved. Its checksum shows whether it is the same one.
        moved = {name: fields[name] for name in fields if is_stored_file(run["config"].get(name))}
        stored = Plan.from_dict(run | {"config": run["config"] | moved}, stored_start)
        _check_files_unchanged(run["config"], stored.task)
        if task.name != stored.task.name:
            raise InputError(f"the run trains {stored.task.name}, not {task.name}.")
        if start and start.weights != weights:
            raise InputError("a resumed run keeps what it started from.")
        task = with_fields(stored.task if isinstance(env, str) else task, fields)
        _check_unchanged(stored, task, recipe, seed)
    return stored


def _yielding_to_user(recipe: Recipe, task: Task[Any]) -> Recipe:
    """Drop a shipped recipe's overrides of fields that the user sets or draws, but the horizon."""
    with prefix_errors("randomize", "randomize"):
        drawn = FieldSampler(task, recipe.randomize).fields
    fields = type(task.config).model_fields
    kept = {
        name: value
        for name, value in recipe.practice.items()
        if name == "horizon"
        or (name not in drawn and getattr(task.config, name) == fields[name].default)
    }
    return recipe.model_copy(update={"practice": kept})


def _check_episode_length(plan: Plan) -> None:
    """Refuse or warn of very long episodes now, since a run plays many before its first report."""
    roads, recipe = plan.roads, plan.recipe
    if isinstance(recipe, GradientRecipe):
        from traffic_gym.roads.convoy.gradient.rollout import tape_shapes

        random, widths = np.random.default_rng(0), [roads.observed + roads.means.width]
        for _ in range(_SIZED_DRAWS if roads.is_random else 1):
            tape_shapes(roads.draw(random), [*widths, *recipe.hidden])  # Raises if too large.
    episodes, horizon = recipe.validation_episodes, plan.task.config.horizon
    if episodes * horizon > _LONG_VALIDATION:
        warnings.warn(
            f"Each validation plays {episodes:,} episodes of {horizon:,} steps, so the run will "
            "show no progress for a long time. Train on shorter episodes, and evaluate the policy "
            "on long ones.",
            stacklevel=4,
        )


def _check_files_unchanged(config: Mapping[str, Any], task: Task[Any]) -> None:
    now = stored_fields(task)
    for name, value in config.items():
        checksum = now[name]["sha256"] if is_stored_file(now.get(name)) else None
        if is_stored_file(value) and checksum != value["sha256"]:
            raise refused(name, "its file has changed, and a resumed run keeps what it trained on.")


def _check_unchanged(stored: Plan, task: Task[Any], recipe: Mapping[str, Any], seed: Any) -> None:
    same_algorithm = str(recipe.get("algorithm", "")).lower() in ("", stored.recipe.algorithm)
    settings = {**(dict(stored.recipe) if same_algorithm else {}), **recipe}
    asked = Plan.resolve(task, settings, stored.seed if seed is None else seed)
    new, old = ({"seed": p.seed, **dict(p.task.config), **dict(p.recipe)} for p in (asked, stored))
    for name, kept in old.items():
        if new.get(name, kept) != kept:
            raise InputError(f"a resumed run keeps its {name}, which is {kept!r}.", name)


def _omitted_defaults(kind: type[Recipe]) -> dict[str, Any]:
    return {
        name: field.default
        for name, field in kind.model_fields.items()
        if name in _OMITTED_AT_DEFAULT
    }


def _uses_sb3(recipe: Recipe) -> bool:
    return isinstance(recipe, Sb3Recipe) and not isinstance(recipe, BatchPpoRecipe)
