"""A run's validations, its closing evaluation and its plots."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice, pairwise
from typing import Any

import numpy as np

from traffic_gym import baselines
from traffic_gym.baselines.networks.network import NetworkPolicy
from traffic_gym.core.errors import InputError
from traffic_gym.core.job_pool import JobPool
from traffic_gym.engine.factory.tasks import with_fields
from traffic_gym.engine.runtime.memory import batch_bytes
from traffic_gym.engine.task.task import Task
from traffic_gym.evaluation.metrics.pooled import Pool
from traffic_gym.evaluation.results import Evaluation, summary
from traffic_gym.evaluation.scores import UNDISTURBED, score, undisturbed_reference
from traffic_gym.evaluation.traces import pictured_steps, trace_of
from traffic_gym.storage.files import json_text
from traffic_gym.storage.run_folder import (
    CURVE_PICTURE_FILE,
    EVALUATION_FILE,
    PICTURE_FILE,
    RunFolder,
)
from traffic_gym.train.common.learner import episode_seed
from traffic_gym.train.runs.plan import Plan
from traffic_gym.viewer.replays import write_run_replay

_BYTES_A_JOB = 2**20  # Of a validation's batch. Much smaller ones would be slower on one core.


def validate(
    plan: Plan, roads: list[Task[Any]], pool: JobPool, policy_for: Callable[[Task[Any]], Any]
) -> dict[str, float]:
    """Return each metric's mean over `roads`, which divide the validation episodes among them."""
    episodes, first = -(-plan.recipe.validation_episodes // len(roads)), episode_seed(plan.seed, 0)
    jobs, counts = [], []
    for road in roads:
        # The batches do not depend on the pool, since a batch's size can decide a network's ties.
        count = min(-(-batch_bytes(road, episodes) // _BYTES_A_JOB), episodes)
        policy, ends = policy_for(road), (episodes * part // count for part in range(count + 1))
        jobs += [(road, policy, end - at, first + at, False) for at, end in pairwise(ends)]
        counts.append(count)
        first += episodes
    parts = pool.map(score, jobs)
    results = [_concatenate([*islice(parts, count)]) for count in counts]
    return {m: float(np.mean([result[m].mean for result in results])) for m in results[0]}


def _concatenate(parts: list[Evaluation]) -> Evaluation:
    """Join one policy's evaluations on several batches of episodes, for their metrics' means."""
    first = parts[0]
    samples = {name: np.concatenate([part.samples[name] for part in parts]) for name in first}
    pools = {}
    for name in first.pools:
        totals, counts, offsets = zip(*(part.pools[name][0] for part in parts), strict=True)
        pools[name] = (Pool(np.hstack(totals), np.hstack(counts), offsets[0]),)
    return replace(first, samples=samples, pools={**pools})


def assess(plan: Plan, folder: RunFolder, episodes: int, pool: JobPool) -> dict[str, Evaluation]:
    """Evaluate the run's agent and the reference baselines on unseen seeds; save the results."""
    task = plan.task
    policies = {
        name: baselines.shipped_policy(name, task) for name in baselines.default_names(task)
    }
    policies["agent"] = NetworkPolicy.from_file(folder.policy_file(), task)
    jobs = [(task, policy, episodes, 0) for policy in policies.values()]
    results = dict(zip(policies, pool.map(score, jobs), strict=True))
    if reference := undisturbed_reference(task):
        published = baselines.make("published", reference)
        results = {UNDISTURBED: score(reference, published, episodes, 0), **results}
    folder.write({EVALUATION_FILE: json_text(summary(results))}, essential=False)
    draw_pictures(plan, folder, policies, pool)
    return results


def draw_pictures(plan: Plan, folder: RunFolder, policies: dict[str, Any], pool: JobPool) -> None:
    from traffic_gym.plots.canvas import png_bytes
    from traffic_gym.plots.curves import learning_curve
    from traffic_gym.plots.diagram import comparison

    task = plan.task
    short = with_fields(task, {"horizon": pictured_steps(task)})
    shown = {name: policies[name] for name in (next(iter(policies)), "agent")}
    traces = {name: trace_of(short, policy, 0) for name, policy in shown.items()}
    folder.write({PICTURE_FILE: png_bytes(comparison(traces))}, essential=False)
    write_run_replay(folder, task, shown)
    if curve := folder.curve():
        baseline_returns, roads = {}, plan.roads.validation_roads(plan.seed)
        for name in baselines.default_names(task):
            with suppress(InputError):  # A randomised road may lack this baseline.
                means = validate(plan, roads, pool, partial(baselines.shipped_policy, name))
                baseline_returns[name] = means["return"]
        title = f"{task.name}, {plan.recipe.algorithm}, seed {plan.seed}"
        steps, returns = ([point[name] for point in curve] for name in ("steps", "return"))
        has_start, keeps_last = plan.start is not None, plan.roads.has_other_aims
        figure = learning_curve(title, steps, returns, baseline_returns, has_start, keeps_last)
        folder.write({CURVE_PICTURE_FILE: png_bytes(figure)}, essential=False)
