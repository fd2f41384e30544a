"""Recipes: the typed hyperparameters of each algorithm, and each task's own values for them."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from traffic_gym.core.errors import choose, refused
from traffic_gym.core.settings import Probability, Settings
from traffic_gym.core.table_fields import field_of
from traffic_gym.engine.batch.rows import checked_reward
from traffic_gym.engine.task.task import Task
from traffic_gym.storage.config_file import read_config

Count = Annotated[int, Field(ge=1, le=1_000_000)]
Positive = Annotated[float, Field(gt=0, le=1000)]
Seconds = Annotated[float, Field(gt=0, le=1e9)]
Distance = Annotated[float, Field(ge=0, le=1e9)]
Imitation = Annotated[
    int, Field(ge=0, description="Gradient steps spent on imitating `expert` first; 0 is none.")
]
Layers = Annotated[tuple[Annotated[int, Field(ge=1, le=4096)], ...], Field(max_length=8)]


class Recipe(Settings):
    algorithm: Literal["batch-ppo", "mappo", "ppo", "a2c", "dqn", "sac", "cem", "es", "gradient"]
    """The learning algorithm."""
    steps: Annotated[int, Field(ge=1)] = 1_000_000
    """Actions to train on, counting each controlled car's, rounded up to whole updates."""
    hidden: Layers = (32, 32)
    """Widths of the policy's hidden layers."""
    practice: dict[str, Any] = {}  # noqa: RUF012  (pydantic copies it)
    """Training overrides: env fields that differ in training, such as a shorter `horizon`."""
    randomize: dict[str, Any] = {}  # noqa: RUF012
    """Env fields to draw anew for each episode of training, and for validation."""
    told: bool | tuple[str, ...] = False
    """Context conditioning: the policy also gets the drawn values as inputs, or those listed."""
    running_means: Annotated[tuple[Seconds, ...], Field(max_length=16)] = ()
    """Time constants in seconds. For each, the policy also gets running means of what it sees."""
    running_means_of: tuple[str, ...] = ()
    """The observed columns of which it gets those means. With none named, it is all."""
    standardize: bool = True
    """Whether to scale inputs by their mean and spread under `published`."""
    start_fast: bool = False
    """Whether the untrained policy prefers top speed, its own lane and the plain gap rule."""
    checkpoints: Annotated[int, Field(ge=1, le=10_000)] = 20
    """How often to validate and save. The run keeps its best policy."""
    validation_episodes: Count = 64
    """Episodes in each validation."""


class Sb3Recipe(Recipe):
    envs: Count = 64
    """Roads stepped together."""
    hold: Count = 1
    """Action repeat: the steps for which each action is kept in training."""
    reward: Literal["team", "local"] = "team"
    """The reward in training. Validation and scores always use the team's."""
    learning_rate: Positive = 0.001
    """The first learning rate. It falls linearly to a tenth."""
    gamma: Probability = 0.99
    """The discount."""


class OnPolicyRecipe(Sb3Recipe):
    n_steps: Annotated[int, Field(ge=2, le=1_000_000)] = 128
    """Steps of every row between updates."""
    gae_lambda: Probability = 0.95
    """The weight of later steps in an advantage."""
    ent_coef: Annotated[float, Field(ge=0, le=10)] = 0.0
    """The weight of the entropy bonus."""
    log_std_init: Annotated[float, Field(ge=-10, le=2)] | None = None
    """The log of a continuous action's first standard deviation. None is 0 for a new policy."""
    imitation: Imitation = 0


class PpoRecipe(OnPolicyRecipe):
    batch_size: Annotated[int, Field(ge=2, le=1_000_000)] = 2048
    """Samples in a gradient step."""
    n_epochs: Count = 4
    """Passes over each rollout."""


class BatchPpoRecipe(PpoRecipe):
    steps: Annotated[int, Field(ge=1)] = 5_000_000
    envs: Count = 256
    learning_rate: Positive = 0.003
    n_steps: Annotated[int, Field(ge=2, le=1_000_000)] = 32
    ent_coef: Annotated[float, Field(ge=0, le=10)] = 0.01
    n_epochs: Count = 2
    shared: bool = False
    """Whether actor and critic share their hidden layers, which is faster."""
    critic_told: bool = False
    """Whether the critic gets the drawn values as inputs, even if the policy does not."""


class MappoRecipe(BatchPpoRecipe):
    steps: Annotated[int, Field(ge=1)] = 20_000_000
    envs: Count = 32
    reward: Literal["team"] = "team"
    """The reward in training."""
    gamma: Probability = 0.97
    gae_lambda: Probability = 0.9
    batch_size: Annotated[int, Field(ge=2, le=1_000_000)] = 4096
    n_epochs: Count = 1
    shared: Literal[False] = False
    """The critic has layers of its own."""
    credit: tuple[Distance, Distance] = (8.0, 40.0)
    """How far ahead and behind, in cells of 7.5 m, cars count toward an action's advantage."""


class A2cRecipe(OnPolicyRecipe):
    n_steps: Annotated[int, Field(ge=2, le=1_000_000)] = 16


class OffPolicyRecipe(Sb3Recipe):
    buffer_size: Count = 200_000
    """Transitions kept for replay."""
    batch_size: Count = 256
    """Samples in a gradient step."""
    learning_starts: Annotated[int, Field(ge=0)] = 10_000
    """Random actions before the first gradient step."""
    gradient_steps: Count = 1
    """Gradient steps after each step of all rows."""


class DqnRecipe(OffPolicyRecipe):
    target_update_interval: Count = 20_000
    """Actions between copies to the target network."""


class SacRecipe(OffPolicyRecipe):
    pass


class WholeEpisodeRecipe(Recipe):
    episodes: Count = 8
    """Episodes in a generation, or in an update."""
    ignored: tuple[str, ...] = ()
    """Observed columns that the policy gets only as running means, if at all."""
    ttc_weight: Annotated[float, Field(ge=0, le=1000)] = 0.0
    """Behind a drive, the weight of a training penalty of (1 / TTC - 1 / 8 s)² per second."""
    longest_time_gap: Positive | None = None
    """Behind a drive, training charges for a gap above 8 m plus this many seconds of driving."""


class SearchRecipe(WholeEpisodeRecipe):
    steps: Annotated[int, Field(ge=1)] = 500_000_000
    hidden: Layers = (8,)
    population: Annotated[int, Field(ge=4, le=100_000)] = 128
    """Policies that are tried on the same episode."""
    spread: Positive = 0.5
    """The first standard deviation of the weights, before scaling by a layer's inputs."""
    imitation: Imitation = 0
    linear_first: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """The share of the steps that is spent first on linear policies. The best starts the search."""
    starts: Annotated[int, Field(ge=1, le=1000)] = 1
    """How many linear policies are searched for, each from scratch."""
    heads: bool = False
    """Whether lane and speed each get a score per option. Otherwise speed is one number."""


class CemRecipe(SearchRecipe):
    elite: Annotated[float, Field(gt=0, le=1)] = 0.125
    """The share of the population that the next generation is fitted to."""
    extra_spread: Annotated[float, Field(ge=0, le=1000)] = 0.1
    """Added noise that keeps the search from stalling. It falls linearly to a tenth."""


class EsRecipe(SearchRecipe):
    steps: Annotated[int, Field(ge=1)] = 100_000_000
    population: Annotated[int, Field(ge=4, le=100_000, multiple_of=2)] = 32
    spread: Positive = 0.2
    first_speed: Probability = 0.5
    """The share of the top speed that the untrained policy asks for, unless `start_fast`."""
    separate: bool = False
    """Whether each value of the one context input (`told`) gets a network of its own."""
    learning_rate: Positive = 0.06
    """The first learning rate. It falls linearly to a tenth."""
    small_difference: Annotated[float, Field(ge=0, le=1000)] = 0.03
    """Episodes count less if their returns spread by less than this share of their mean."""
    speed_decay: Probability = 0.0
    """Weight decay on the desired speed, times the learning rate. It falls linearly to 0."""
    averaged: Probability = 0.0
    """The policy is a moving average of the search's weights, over this share of the run."""


class GradientRecipe(WholeEpisodeRecipe):
    steps: Annotated[int, Field(ge=1)] = 10_000_000
    hidden: Annotated[tuple[Annotated[int, Field(ge=2, le=4096)], ...], Field(max_length=8)] = (32,)
    episodes: Count = 4
    learning_rate: Positive = 0.06
    """The first learning rate. It falls linearly to a fiftieth."""
    string_weight: Annotated[float, Field(ge=0, le=1000)] = 0.2
    """The weight of the cost of a string of 20 controlled cars, for string stability."""
    least_noise: Probability = 0.0
    """The least `sensor_noise` in training. It teaches the policy to ignore a leader's jitter."""
    steady_time_gaps: tuple[Positive, Positive] | None = None
    """Also train for string stability, and for a time gap in this range behind a steady leader."""


RECIPES: dict[str, type[Recipe]] = {
    "batch-ppo": BatchPpoRecipe,
    "mappo": MappoRecipe,
    "ppo": PpoRecipe,
    "a2c": A2cRecipe,
    "dqn": DqnRecipe,
    "sac": SacRecipe,
    "cem": CemRecipe,
    "es": EsRecipe,
    "gradient": GradientRecipe,
}
# Each value names a setting that has no effect unless the key's setting is on.
_DEPENDENT_SETTINGS = {"running_means": "running_means_of", "linear_first": "starts"}
_DEFAULT_RECIPE = {"algorithm": "batch-ppo"}


def resolve_recipe(task: Task[Any], settings: Mapping[str, Any]) -> Recipe:
    """Return the task's own recipe for the chosen algorithm, overridden by `settings`."""
    algorithm = chosen_algorithm(task, settings)
    shipped = _task_recipes(task).get(algorithm, {})
    if "randomize" in settings and isinstance(shipped.get("told"), list | tuple):
        shipped = _without(shipped, "told", "separate")  # These name the old randomised fields.
    for setting, dependent in _DEPENDENT_SETTINGS.items():
        if not settings.get(setting, True):
            shipped = _without(shipped, dependent)
    for name in set(map(field_of, settings)) - set(RECIPES[algorithm].model_fields):
        if others := [other for other, kind in RECIPES.items() if name in kind.model_fields]:
            problem = f"this recipe's {algorithm} has no such setting"
            raise refused(name, f"{problem}; {', '.join(others)} do.")
    recipe = RECIPES[algorithm].parse({**shipped, **settings, "algorithm": algorithm})
    _check_compatible(recipe, task)
    return recipe


def chosen_algorithm(task: Task[Any], settings: Mapping[str, Any]) -> str:
    return choose("algorithm", settings.get("algorithm", next(iter(_task_recipes(task)))), RECIPES)


def recipe_source(task: Task[Any], algorithm: str) -> Any:
    """Return the file or mapping that holds the task's own recipe for `algorithm`, or None."""
    matching = (s for s in _sources(task) if (_DEFAULT_RECIPE | _read(s))["algorithm"] == algorithm)
    return next(matching, None)


def _sources(task: Task[Any]) -> Iterable[Any]:
    shipped = task.entry.shipped
    return task.recipes or (shipped and shipped.recipes(task)) or (_DEFAULT_RECIPE,)


def _read(source: Any) -> dict[str, Any]:
    return read_config(source).train if isinstance(source, str | Path) else dict(source)


def _task_recipes(task: Task[Any]) -> dict[str, dict[str, Any]]:
    """Return the recipes by algorithm, the default first. `es` replaces an unusable `gradient`."""
    recipes: dict[str, dict[str, Any]] = {}
    for source in _sources(task):
        recipe = _read(source)
        if task.entry.reward_change and not task.has_local_reward:
            recipe.pop("reward", None)
        if task.entry.observer:  # A custom observation lacks the base task's columns.
            recipe.pop("running_means_of", None)
        if task.entry.actor:  # The actions are custom, and these settings assume the base task's.
            recipe = _without(recipe, "imitation", "start_fast", "log_std_init")
        algorithm = choose(
            "algorithm", recipe.get("algorithm", _DEFAULT_RECIPE["algorithm"]), RECIPES
        )
        recipes.setdefault(algorithm, recipe)
    if next(iter(recipes)) == "gradient" and _why_no_gradient(task):
        return {"es": {}} | recipes
    return recipes


def _without(settings: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if name not in names}


def _why_no_gradient(task: Task[Any]) -> str | None:
    from traffic_gym.roads.convoy.gradient import why_no_gradient

    own = "observation" if task.entry.observer else "action" if task.entry.actor else None
    return why_no_gradient(task) or (own and f"its own {own} has no backward pass")


def _check_compatible(recipe: Recipe, task: Task[Any]) -> None:
    if not task.agents:
        raise refused("controlled", "training needs at least 1 controlled car.")
    unsuited, kind = ("sac", "discrete") if task.action_count else ("dqn", "continuous")
    if recipe.algorithm == unsuited:
        others = ", ".join(name for name in RECIPES if name not in (unsuited, "gradient"))
        problem = f"{unsuited} cannot take {task.name}'s {kind} actions."
        raise refused("algorithm", f"{problem} Use {others}.")
    if isinstance(recipe, GradientRecipe) and (why := _why_no_gradient(task)):
        raise refused("algorithm", f"gradient cannot train {task.name}: {why}. Use es.")
    if (gaps := getattr(recipe, "steady_time_gaps", None)) and gaps[0] >= gaps[1]:
        raise refused("steady_time_gaps", f"{list(gaps)} is no range. Use two numbers, rising.")
    checked_reward(getattr(recipe, "reward", "team"), task)
    if getattr(recipe, "imitation", 0) and task.entry.actor:
        raise refused("imitation", f"expert does not give {task.name}'s own actions. Use 0.")
    if getattr(recipe, "imitation", 0) and "expert" not in task.baselines():
        why = task.why_missing("expert") or f"{task.name} has no expert."
        raise refused("imitation", f"{why} Use 0.")
    if getattr(recipe, "log_std_init", None) is not None and task.action_count:
        raise refused("log_std_init", f"{task.name}'s actions are discrete. Leave it out.")
    if recipe.start_fast and not task.action_count:
        raise refused("start_fast", f"{task.name} has no desired speed to prefer. Use false.")
    if getattr(recipe, "speed_decay", 0) and not task.action_count:
        raise refused("speed_decay", f"{task.name}'s actions are continuous. Use 0.")
    is_usual = getattr(recipe, "credit", None) in (None, MappoRecipe.model_fields["credit"].default)
    if not (is_usual or task._reward_splits):
        raise refused("credit", f"{task.name}'s reward is valued for the whole road. Leave it out.")
    if getattr(recipe, "heads", False) and not task.action_count:
        raise refused("heads", f"{task.name}'s actions are continuous. Use false.")
    for setting, dependent in _DEPENDENT_SETTINGS.items():
        default = getattr(type(recipe).model_fields.get(dependent), "default", None)
        if getattr(recipe, dependent, None) != default and not getattr(recipe, setting):
            raise refused(dependent, f"it has no effect without {setting}.")
    if isinstance(recipe, SearchRecipe) and recipe.linear_first:
        if recipe.imitation or recipe.heads or getattr(recipe, "separate", False):
            raise refused("linear_first", "it cannot go with imitation, heads or separate. Use 0.")
        if len(recipe.hidden) > 1:
            raise refused("linear_first", "it needs at most one hidden layer.")
