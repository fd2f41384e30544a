"""Running entries and baselines over the suite."""

import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from importlib import metadata
from typing import Any

import numpy as np

from traffic_gym import baselines
from traffic_gym.analysis.evaluation import Evaluation, across_runs, evaluate
from traffic_gym.benchmark import scores
from traffic_gym.benchmark.entries import Run, runs_of
from traffic_gym.benchmark.results import FORMAT, Results
from traffic_gym.benchmark.suite import Case, Suite, load_suite
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, whole_number
from traffic_gym.tasks.registry import env_id


def run(
    policies: Mapping[str, Any] | None = None,
    tasks: Iterable[str] | None = None,
    *,
    transfer: bool = True,
    episodes: int | None = None,
    on_progress: Callable[[int, int], None] | None = None,
) -> Results:
    """Score `policies` beside the baselines, on all tasks or some.

    Each name maps to a function that takes an env and returns a policy, to an object with
    `predict`, to anything that `load_policy` takes, to a sweep's folder, or to a list of these:
    one for each training run.
    A policy that fails is listed in the results' `failures`, and the rest goes on.
    `episodes` replaces the suite's number; the results then say so.
    """
    suite = load_suite([tasks] if isinstance(tasks, str) else tasks, transfer)
    if episodes is not None and episodes != suite.episodes:
        episodes = whole_number("episodes", episodes, 2, 10_000)
        suite = suite._replace(name=f"{suite.name} (changed episodes)", episodes=episodes)
    entries = _checked_entries(policies or {}, suite)
    cases: dict[str, Any] = {}
    failures: list[dict[str, str]] = []
    complete: dict[tuple[str, str], list[Array]] = defaultdict(list)
    for done, case in enumerate(suite.cases):
        if on_progress:
            on_progress(done, len(suite.cases))
        played = _play(case, suite, entries, failures)
        failed = {failure["policy"] for failure in failures if failure["task"] == case.name}
        rows = {}
        for name, runs in played.items():
            rows[name], resampled = _row(case, runs, played["published"][0], played["expert"][0])
            if name not in failed:
                complete[case.group, name].append(resampled)
        described = {"env": env_id(case.task.name), "config": case.task.config.model_dump()}
        cases[case.name] = {**described, "group": case.group, "policies": rows}
    overall: dict[str, Any] = defaultdict(dict)
    for (group, name), resampled_by_case in complete.items():
        if len(resampled_by_case) == sum(case.group == group for case in suite.cases):
            overall[group][name] = scores.interquartile_mean(resampled_by_case)._asdict()
    header = {"format": FORMAT, "suite": suite.name, "version": metadata.version("traffic-gym")}
    setting = {"episodes": suite.episodes, "seed": suite.seed}
    return Results(
        {**header, **setting, "iqm": dict(overall), "cases": cases, "failures": failures}
    )


def _checked_entries(policies: Mapping[str, Any], suite: Suite) -> dict[str, list[Run]]:
    if not isinstance(policies, Mapping):
        raise InputError("policies: use a dict from each agent's name to its policy or runs.")
    entries = {}
    for name, sources in policies.items():
        if any(str(name).lower() in baselines.names(case.task) for case in suite.cases):
            if sources in (name, [name]):
                continue  # It runs anyway.
            raise InputError(f"policy: {name!r} is a baseline's name. Choose another.")
        entries[name] = runs_of(sources)
        if not any(run.drives(case.task) for case in suite.cases for run in entries[name]):
            raise InputError(f"policy: {name!r} drives none of the chosen tasks.")
    return entries


def _play(
    case: Case, suite: Suite, entries: dict[str, list[Run]], failures: list[dict[str, str]]
) -> dict[str, list[Evaluation]]:
    task, played = case.task, defaultdict(list)
    for name, runs in entries.items():
        for entry in (entry for entry in runs if entry.drives(task)):
            try:
                result = evaluate(task, entry.make(task), suite.episodes, suite.seed)
            except Exception as error:  # A user's policy may raise anything.
                cause = f"{type(error).__name__}: {error}"
                failures.append(
                    {"policy": name, "run": entry.label, "task": case.name, "error": cause}
                )
            else:
                played[name].append(result)
    for name in (
        baselines.names(task)
        if case.group == "main"
        else [n for n in baselines.names(task) if n in baselines.COMMON]
    ):
        played[name].append(evaluate(task, baselines.make(name, task), suite.episodes, suite.seed))
    return played


def _row(
    case: Case, runs: list[Evaluation], published: Evaluation, expert: Evaluation
) -> tuple[dict[str, Any], Array]:
    returns = np.array([run.samples["return"] for run in runs])
    anchors = published.samples["return"], expert.samples["return"]
    # One seed a task: its cases share their runs and episodes, so they are redrawn together.
    resampled = scores.resampled_scores(returns, *anchors, zlib.crc32(case.task.name.encode()))
    row = {
        "runs": len(runs),
        "run_scores": resampled[0].tolist(),
        "score": scores.mean_score(resampled)._asdict(),
        "metrics": {metric: across_runs(runs, metric)._asdict() for metric in published},
        "minus_published": {m: across_runs(runs, m, published)._asdict() for m in published},
    }
    return row, resampled
