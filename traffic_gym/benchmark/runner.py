"""`benchmark.run`: scoring a user's agents (the entries) and the baselines on a suite."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from traffic_gym.baselines.privileged import NONE
from traffic_gym.benchmark.checkpoint import Checkpoint
from traffic_gym.benchmark.entries import Run, runs_of, stored_learners
from traffic_gym.benchmark.learning_curves import curve_panels
from traffic_gym.benchmark.lineup import Lineup
from traffic_gym.benchmark.results import FORMAT, Results
from traffic_gym.benchmark.suite import Suite, load_suite
from traffic_gym.benchmark.summary import ResultsBuilder
from traffic_gym.configs.records import record_of
from traffic_gym.core.errors import InputError
from traffic_gym.core.version import __version__
from traffic_gym.evaluation.grid.trials import run_trials
from traffic_gym.evaluation.results import Evaluation
from traffic_gym.evaluation.scores import UNDISTURBED, undisturbed_reference
from traffic_gym.policies.agent import PolicyLike
from traffic_gym.storage.files import PathLike

Entry = PolicyLike | Callable[[Any], PolicyLike]


def run(
    policies: Mapping[str, Entry | Sequence[Entry]] | None = None,
    tasks: Iterable[str] | None = None,
    *,
    suite: PathLike = "v1",
    transfer: bool = True,
    episodes: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    on_progress: Callable[[int, int], None] | None = None,
) -> Results:
    """Score policies beside the baselines. A policy that fails is listed, and the others go on.

    Args:
        policies: For each name: a function that takes an env and returns a policy, an `Agent`, a
            torch module, an object with `predict`, anything that `load_policy` takes, a sweep's
            folder, or a list of these, one for each training run.
        tasks: Run only these tasks. A task that the suite lacks is added, at its defaults.
        suite: "v1", "v2", "robust", "waves", "waves-v2", "teams", or the path of a TOML file.
        transfer: If False, run only the tasks at their defaults.
        episodes: Episodes per case, in place of the suite's number. The results then say so.
        workers: The number of processes, including this one. By default, long jobs use all
            cores, and your own code runs in this process.
        scheduler: A Dask scheduler's address, to use in place of local workers.
        on_progress: Called with the number of cases done and their total.

    Example:
        benchmark.run({"mine": "runs/pace"}, ["PaceCar"], suite="v2").save("results")
    """
    chosen = load_suite([tasks] if isinstance(tasks, str) else tasks, transfer, suite)
    results = run_suite(
        chosen.with_episodes(episodes), policies or {}, workers, scheduler, on_progress
    )
    if results.failures:
        first = "{policy} failed on {task}. {error}".format(**results.failures[0])
        warnings.warn(f"{first} `results.failures` lists every failure.", stacklevel=2)
    return results


def run_suite(
    suite: Suite,
    policies: Mapping[str, Any],
    workers: int | None,
    scheduler: str | None,
    on_progress: Callable[[int, int], None] | None,
    checkpoint: Checkpoint | None = None,
) -> Results:
    """Score policies on a loaded suite. A `checkpoint` needs them given as names or paths."""
    entries = _checked_entries(policies, suite)
    stored = {n: runs for n, runs in stored_learners(suite.frozen).items() if n not in entries}
    lineup, builder = Lineup(suite, entries, stored), ResultsBuilder(suite, entries)
    curves = curve_panels(suite, entries | stored)
    outcomes: list[Evaluation | Exception] = []
    play = partial(checkpoint.run_trials, suite, entries) if checkpoint else run_trials
    with closing(play(lineup.trials, workers, scheduler)) as pending:
        for done, (case, participants) in enumerate(
            zip(suite.cases, lineup.participants, strict=True)
        ):
            if on_progress:
                on_progress(done, len(suite.cases))
            evaluations = defaultdict(list)
            for name, entry, trial in participants:
                if trial == len(outcomes):
                    outcomes.append(next(pending))
                if isinstance(outcome := outcomes[trial], Exception):
                    builder.add_failure(name, entry, case, outcome)
                else:
                    evaluations[name].append((entry, outcome))
            builder.add_case(case, evaluations)
    setting = {"version": __version__, "episodes": suite.episodes, "seed": suite.seed}
    content = builder.content()
    content |= {"curves": curves} if curves else {}
    references = {case["reference"] for case in content["cases"].values()}
    is_legacy = suite.has_legacy_format and UNDISTURBED not in references
    file_format = FORMAT if NONE in references else 1 + suite.scores_gain if is_legacy else 3
    return Results({"format": file_format, "suite": suite.name, **setting, **content})


def _checked_entries(policies: Mapping[str, Any], suite: Suite) -> dict[str, list[Run]]:
    if not isinstance(policies, Mapping):
        raise InputError("policies: use a dict from each agent's name to its policy or runs.")
    entries = {}
    for name, sources in policies.items():
        if name == UNDISTURBED and any(undisturbed_reference(case.task) for case in suite.cases):
            raise InputError(f"policy: {name!r} is the reference's name. Choose another.")
        if any(str(name).lower() in suite.baselines_of(case.task) for case in suite.cases):
            may_shadow = not record_of(name).reserved and name != suite.reference
            if sources in (name, [name]) and not (may_shadow and Path(name).exists()):
                continue  # The baseline itself, which runs anyway.
            if not may_shadow:
                raise InputError(f"policy: {name!r} is a baseline's name. Choose another.")
            warnings.warn(f"{name} is your entry here, not the baseline.", stacklevel=4)
        entries[name] = runs_of(sources, suite.specialists)
        _check_specialists(name, entries[name], suite)
        if not any(run.drives(case.task) for case in suite.cases for run in entries[name]):
            raise InputError(f"policy: {name!r} drives none of the chosen tasks.")
    return entries


def _check_specialists(name: str, runs: list[Run], suite: Suite) -> None:
    """Refuse a run that would play no case of its task, because none has the run's own fields."""
    for run in runs:
        anywhere = run._replace(is_specialist=False)
        cases = [case for case in suite.cases if anywhere.drives(case.task)]
        if cases and not any(run.drives(case.task) for case in cases):
            raise InputError(
                f"policy: the runs of {name!r} were trained on different fields, so each plays "
                f"only its own case. {run.label} fits none of these: "
                f"{'; '.join(case.name for case in cases)}. Give it a name of its own."
            )
