"""The training loop: learn, validate, keep the best policy, save."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from traffic_gym.analysis.evaluation import Evaluation, evaluate
from traffic_gym.baselines.network import NetworkPolicy
from traffic_gym.core.errors import InputError, blaming, refused, require_extra, whole_number
from traffic_gym.core.limits import MAX_ENVS
from traffic_gym.envs.argument import EnvLike, read_env
from traffic_gym.storage.files import PathLike
from traffic_gym.storage.locks import holding
from traffic_gym.tasks.base import Task
from traffic_gym.tasks.config import Fields, FieldValue
from traffic_gym.tasks.registry import TASKS, env_id, stored_task_name, with_fields
from traffic_gym.train.assessment import assess
from traffic_gym.train.cross_entropy import CrossEntropyLearner
from traffic_gym.train.learner import MAX_SEED, Files, Learner, episode_seed
from traffic_gym.train.recipe import CemRecipe, Recipe, Sb3Recipe, practice_task, resolve_recipe
from traffic_gym.train.run_folder import POLICY_FILE, Checkpoint, RunFolder

# Called with the steps done, the recipe's steps, and the best validated return so far.
OnProgress = Callable[[int, int, float | None], None]


@dataclass(frozen=True)
class Plan:
    """All that decides a run."""

    task: Task[Any]
    recipe: Recipe
    seed: int

    @classmethod
    def resolve(cls, task: Task[Any], settings: Mapping[str, Any], seed: int) -> "Plan":
        return cls(task, resolve_recipe(task, settings), whole_number("seed", seed, 0, MAX_SEED))

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Plan":
        task = TASKS[stored_task_name(stored["env"], stored.get("module"))].make(stored["config"])
        return cls.resolve(task, stored["recipe"], stored["seed"])

    def as_dict(self) -> dict[str, Any]:
        return {
            "env": env_id(self.task.name),
            "config": self.task.config.model_dump(mode="json"),
            "recipe": self.recipe.model_dump(mode="json"),
            "seed": self.seed,
            **({"module": self.task.entry.module} if self.task.entry.module else {}),
        }


def train(
    env: EnvLike,
    out: PathLike,
    recipe: Mapping[str, Any] | None = None,
    seed: int | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    episodes: int = 200,
    on_progress: OnProgress | None = None,
    **fields: FieldValue,
) -> Path:
    """Train a policy for a task into the run folder `out`, and return that folder.

    `recipe` changes settings of the task's shipped recipe; further keywords are config fields.
    The seed is 0 unless given. A resumed run keeps its own settings, and refuses others.
    """
    folder = RunFolder(Path(out))
    plan = make_plan(env, fields, recipe or {}, seed, folder if resume else None)
    carry_out(plan, folder, episodes, resume, overwrite, on_progress)
    return folder.path


def make_plan(
    env: EnvLike,
    fields: Fields,
    recipe: Mapping[str, Any],
    seed: int | None,
    resumed: RunFolder | None,
) -> Plan:
    """A checked plan. Nothing is written yet."""
    argument = read_env(env, fields if not resumed else {})
    for name, value in argument.settings().items():
        if recipe.get(name, value) != value:
            raise refused(name, f"the env was made with {value!r}, but the recipe asks otherwise.")
    task, recipe = argument.bare_task(), {**argument.settings(), **recipe}
    if resumed:
        return _stored_plan(resumed, task, isinstance(env, str), fields, recipe, seed)
    return Plan.resolve(task, recipe, 0 if seed is None else seed)


def check_installed(plan: Plan) -> None:
    if isinstance(plan.recipe, Sb3Recipe):
        feature = f"Training with {plan.recipe.algorithm}"
        require_extra("train", feature, "stable_baselines3", "tensorboard")


def carry_out(
    plan: Plan,
    folder: RunFolder,
    episodes: int,
    resume: bool = False,
    overwrite: bool = False,
    on_progress: OnProgress | None = None,
) -> dict[str, Evaluation]:
    """Train what is left of the plan, and return the closing evaluation."""
    episodes = whole_number("episodes", episodes, 1, MAX_ENVS)
    if resume and overwrite:
        raise InputError("Choose one of --resume and --overwrite.")
    folder.check_kind()
    finished = resume and folder.read()["finished"]
    if not finished:
        check_installed(plan)
    # Small matrices gain nothing from threads, and sweeps lose.
    with holding(folder.path), threadpool_limits(1):
        if not resume:
            folder.check_free(overwrite)
        if not finished:
            checkpoint = folder.load() if resume else Checkpoint()
            learner = _make_learner(plan, checkpoint.learner, folder)
            if not resume:
                folder.begin(plan.as_dict())
            learner.learn(_Supervisor(plan, learner, checkpoint, folder, on_progress).report)
            folder.finish(checkpoint)
        return assess(plan.task, folder, episodes)


def _stored_plan(
    folder: RunFolder,
    asked: Task[Any],
    by_name: bool,
    fields: Fields,
    recipe: Mapping[str, Any],
    seed: Any,
) -> Plan:
    run = folder.read()
    with blaming(folder.path):
        stored = Plan.from_dict(run)
        if asked.name != stored.task.name:
            raise InputError(f"the run trains {stored.task.name}, not {asked.name}.")
        task = with_fields(stored.task if by_name else asked, fields)
        same_algorithm = str(recipe.get("algorithm", "")).lower() in ("", stored.recipe.algorithm)
        settings = {**(run["recipe"] if same_algorithm else {}), **recipe}
        ours = Plan.resolve(task, settings, stored.seed if seed is None else seed).as_dict()
        ours, theirs = _flat(ours), _flat(stored.as_dict())
        for name, kept in theirs.items():
            if ours.get(name, kept) != kept:
                raise InputError(f"a resumed run keeps its {name}, which is {kept!r}.", name)
    return stored


def _flat(plan: dict[str, Any]) -> dict[str, Any]:
    return {"seed": plan["seed"], **plan["config"], **plan["recipe"]}


def _make_learner(plan: Plan, saved: Files, folder: RunFolder) -> Learner:
    task, recipe = practice_task(plan.task, plan.recipe), plan.recipe
    if isinstance(recipe, CemRecipe):
        return CrossEntropyLearner(task, recipe, plan.seed, saved)
    from traffic_gym.train.sb3_learner import Sb3Learner

    assert isinstance(recipe, Sb3Recipe)
    return Sb3Learner(task, recipe, plan.seed, saved, folder.logs)


class _Supervisor:
    """Validates and saves each time the learner has done another share of its steps."""

    def __init__(
        self,
        plan: Plan,
        learner: Learner,
        checkpoint: Checkpoint,
        folder: RunFolder,
        on_progress: OnProgress | None,
    ) -> None:
        self._plan, self._learner, self._checkpoint = plan, learner, checkpoint
        self._folder, self._on_progress = folder, on_progress
        earlier = checkpoint.curve[-1]["seconds"] if checkpoint.curve else 0
        self._started = time.monotonic() - earlier

    def report(self, steps: int) -> None:
        curve = self._checkpoint.curve
        if self._shares(steps) > self._shares(curve[-1]["steps"] if curve else 0):
            self._validate_and_save(steps)
        if self._on_progress:
            self._on_progress(steps, self._plan.recipe.steps, self._best_return())

    def _shares(self, steps: float) -> float:
        return steps * self._plan.recipe.checkpoints // self._plan.recipe.steps

    def _best_return(self) -> float | None:
        return max((point["return"] for point in self._checkpoint.curve), default=None)

    def _validate_and_save(self, steps: int) -> None:
        plan, checkpoint, network = self._plan, self._checkpoint, self._learner.network()
        policy, episodes = NetworkPolicy(network, plan.task), plan.recipe.validation_episodes
        result = evaluate(plan.task, policy, episodes, episode_seed(plan.seed, 0), detailed=False)
        means = {metric: interval.mean for metric, interval in result.items()}
        best = self._best_return()
        if best is None or means["return"] > best:
            arrays = network.to_bytes(plan.task)
            checkpoint.best = {POLICY_FILE: arrays, **self._learner.model_files()}
        seconds = round(time.monotonic() - self._started, 1)
        checkpoint.curve.append({"steps": steps, "seconds": seconds, **means})
        checkpoint.learner = self._learner.snapshot()
        self._folder.save(checkpoint)
