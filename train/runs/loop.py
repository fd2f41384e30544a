"""The training loop: learn, validate, keep the best policy, save."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from traffic_gym.baselines.networks.network import NetworkPolicy
from traffic_gym.core.errors import InputError, refused, whole_number
from traffic_gym.core.job_pool import JobPool
from traffic_gym.core.limits import MAX_ENVS
from traffic_gym.core.workers import checked_workers
from traffic_gym.engine.task.config import FieldValue
from traffic_gym.envs.argument import EnvLike
from traffic_gym.evaluation.results import Evaluation
from traffic_gym.storage.files import Files, PathLike, user_path
from traffic_gym.storage.locks import lock_folder
from traffic_gym.storage.run_folder import POLICY_FILE, Checkpoint, RunFolder
from traffic_gym.train.common.learner import UNSET, Learner, pool_arguments
from traffic_gym.train.common.recipe import (
    BatchPpoRecipe,
    CemRecipe,
    GradientRecipe,
    MappoRecipe,
    Sb3Recipe,
    SearchRecipe,
    WholeEpisodeRecipe,
)
from traffic_gym.train.runs.assessment import assess, validate
from traffic_gym.train.runs.changed_task import revalidate
from traffic_gym.train.runs.plan import Plan, make_plan
from traffic_gym.train.search.cross_entropy import CrossEntropyLearner
from traffic_gym.train.search.evolution import EvolutionLearner
from traffic_gym.train.search.linear_first import LinearFirst

# Called with the steps done, the recipe's steps, and the best validated return so far.
OnProgress = Callable[[int, int, float | None], None]


def train(
    env: EnvLike,
    out: PathLike,
    recipe: Mapping[str, Any] | None = None,
    seed: int | None = None,
    *,
    start_from: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    episodes: int = 200,
    on_progress: OnProgress | None = None,
    workers: int | None = UNSET,
    scheduler: str | None = UNSET,
    **fields: FieldValue,
) -> Path:
    """Train a policy into a run folder, evaluate it on unseen seeds, and return that folder.

    Args:
        env: A task's name or id, or an env without wrappers, whose settings are taken over.
        out: The run folder.
        recipe: Settings that replace those of the task's own recipe.
        seed: The training seed; 0 unless given.
        start_from: A run folder, a weights file, an SB3 zip or "pretrained", to fine-tune.
        resume: Continue the run in `out`. It keeps its own settings, and refuses others.
        overwrite: Replace the run in `out`.
        episodes: The number of episodes in the closing evaluation.
        on_progress: Called with the steps done, the total steps, and the best validated return.
        workers: For `es`, `cem` and `gradient`, the number of processes, including this one. By
            default, a long run uses all cores, unless its task is your own. The weights do not
            depend on the number.
        scheduler: A Dask scheduler's address, to use in place of local workers.
        **fields: Config fields.

    Example:
        run = train("PaceCar", "runs/pace", {"steps": 2_000_000}, seed=1, cars=16)
    """
    workers, scheduler = pool_arguments(env, fields, workers=workers, scheduler=scheduler)
    folder = RunFolder(user_path(out))
    plan = make_plan(env, fields, recipe or {}, seed, start_from, folder if resume else None)
    pool = pool_for(plan, workers, scheduler)
    run_plan(plan, folder, episodes, pool, resume, overwrite, on_progress)
    return folder.path


def pool_for(plan: Plan, workers: int | None, scheduler: str | None) -> JobPool:
    """Return the pool for a plan, or refuse workers that its algorithm would leave idle."""
    if isinstance(plan.recipe, WholeEpisodeRecipe):
        return JobPool(workers, scheduler, plan.task.entry.has_users_code)
    if checked_workers(workers, scheduler) not in (None, 1) or scheduler is not None:
        raise refused(
            "workers" if scheduler is None else "scheduler",
            f"{plan.recipe.algorithm} trains on one core. Use es, cem or gradient, or train "
            "several seeds at once with sweep.",
        )
    return JobPool()


def run_plan(
    plan: Plan,
    folder: RunFolder,
    episodes: int,
    pool: JobPool,
    resume: bool = False,
    overwrite: bool = False,
    on_progress: OnProgress | None = None,
) -> dict[str, Evaluation]:
    """Train what is left of the plan, and return the closing evaluation."""
    episodes = whole_number("episodes", episodes, 1, MAX_ENVS)
    if resume and overwrite:
        raise InputError("Choose one of --resume and --overwrite.")
    folder.check_kind()
    if not (resume and folder.read()["finished"]):
        plan.check_installed()
    # Threads do not help small matrices, and they would take the workers' cores.
    with lock_folder(folder.path), pool, threadpool_limits(1):
        if not resume:
            folder.check_free(overwrite)
        if not (resume and folder.read()["finished"]):
            _learn(plan, folder, pool, resume, on_progress)
        return assess(plan, folder, episodes, pool)


def _learn(
    plan: Plan, folder: RunFolder, pool: JobPool, resume: bool, on_progress: OnProgress | None
) -> None:
    checkpoint = folder.load() if resume else Checkpoint()
    learner = make_learner(plan, checkpoint.learner, folder.logs, pool)
    if not resume:
        folder.begin(plan.as_dict(), plan.start.weights if plan.start else None)
    checkpointer = _Checkpointer(plan, learner, checkpoint, folder, pool, on_progress)
    if not checkpoint.curve:  # So that a fine-tuned run ends no worse than it began.
        checkpointer.validate_and_save(0)
    learner.learn(checkpointer.report)
    folder.finish(checkpoint)


def make_learner(plan: Plan, saved: Files, logs: Path, pool: JobPool) -> Learner:
    recipe, start = plan.recipe, plan.start.network(plan.roads) if plan.start else None
    if isinstance(recipe, SearchRecipe):
        search: Any = CrossEntropyLearner if isinstance(recipe, CemRecipe) else EvolutionLearner
        if recipe.linear_first:
            return LinearFirst(search, plan.roads, recipe, plan.seed, saved, pool)
        return search(plan.roads, recipe, plan.seed, saved, pool, start)
    if isinstance(recipe, GradientRecipe):
        from traffic_gym.train.gradient import GradientLearner

        return GradientLearner(plan.roads, recipe, plan.seed, saved, pool, start)
    if isinstance(recipe, MappoRecipe):
        from traffic_gym.train.ppo.mappo import MappoLearner

        return MappoLearner(plan.roads, recipe, plan.seed, saved, logs, start)
    if isinstance(recipe, BatchPpoRecipe):
        from traffic_gym.train.ppo.batch_ppo import BatchPpoLearner

        return BatchPpoLearner(plan.roads, recipe, plan.seed, saved, logs, start)
    from traffic_gym.train.sb3_learner import Sb3Learner

    assert isinstance(recipe, Sb3Recipe)
    return Sb3Learner(plan.roads, recipe, plan.seed, saved, logs, start)


class _Checkpointer:
    """Validate and save the learner at each of the recipe's evenly spaced checkpoints."""

    def __init__(
        self,
        plan: Plan,
        learner: Learner,
        checkpoint: Checkpoint,
        folder: RunFolder,
        pool: JobPool,
        on_progress: OnProgress | None,
    ) -> None:
        self._plan, self._learner, self._checkpoint = plan, learner, checkpoint
        self._folder, self._on_progress = folder, on_progress
        self._validate = partial(validate, plan, plan.roads.validation_roads(plan.seed), pool)
        revalidate(checkpoint, plan.task, self._validate)
        earlier = checkpoint.curve[-1]["seconds"] if checkpoint.curve else 0
        self._started = time.monotonic() - earlier

    def report(self, steps: int) -> None:
        curve = self._checkpoint.curve
        if self._checkpoints_due(steps) > self._checkpoints_due(curve[-1]["steps"] if curve else 0):
            self.validate_and_save(steps)
        if self._on_progress:
            self._on_progress(steps, self._plan.recipe.steps, self._best_return())

    def _checkpoints_due(self, steps: float) -> float:
        return steps * self._plan.recipe.checkpoints // self._plan.recipe.steps

    def _best_return(self) -> float | None:
        """Return the best validation return, leaving out the untrained policy."""
        trained = (point for point in self._checkpoint.curve if point["steps"] or self._plan.start)
        return max((point["return"] for point in trained), default=None)

    def validate_and_save(self, steps: int) -> None:
        plan, roads, checkpoint = self._plan, self._plan.roads, self._checkpoint
        network = replace(self._learner.network(), told=roads.told, means=roads.means)
        metrics = self._validate(partial(NetworkPolicy, network))
        best = self._best_return()
        # If training has penalties, keep the last policy. The validation return leaves them out,
        # so the best return would favour a policy that incurs them.
        if best is None or metrics["return"] > best or roads.has_other_aims:
            weights = network.to_bytes(plan.task)
            checkpoint.best = {POLICY_FILE: weights, **self._learner.model_files()}
        seconds = round(time.monotonic() - self._started, 1)
        checkpoint.curve.append({"steps": steps, "seconds": seconds, **metrics})
        checkpoint.learner = self._learner.snapshot()
        self._folder.save(checkpoint)
