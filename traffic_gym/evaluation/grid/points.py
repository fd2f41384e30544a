"""`compare`: scoring several policies on a grid. A point is one combination of config values."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from traffic_gym import baselines
from traffic_gym.baselines.networks.network import compatible_tasks
from traffic_gym.core.errors import InputError, refused, whole_number
from traffic_gym.core.limits import MAX_ENVS, check_points, limited_list
from traffic_gym.core.overlay import merge_fields
from traffic_gym.core.settings import plain
from traffic_gym.engine.batch.batch import Options
from traffic_gym.engine.factory.tasks import with_fields
from traffic_gym.engine.task.config import ClosedRoadConfig, FieldValue
from traffic_gym.engine.task.registry import env_id
from traffic_gym.engine.task.task import Task
from traffic_gym.envs.argument import (
    EnvArgument,
    EnvLike,
    config_class_of,
    read_env_and_start,
)
from traffic_gym.evaluation.comparison import Comparison
from traffic_gym.evaluation.grid.runs import folders_in, runs_in, users_code_in
from traffic_gym.evaluation.grid.trials import Trial, run_trials
from traffic_gym.evaluation.results import Evaluation
from traffic_gym.policies.agent import PolicyLike
from traffic_gym.policies.loader import load, load_and_warn
from traffic_gym.policies.sources import Kind, kind_of, strip_module
from traffic_gym.storage.files import user_path
from traffic_gym.storage.run_folder import POLICY_FILE, RunFolder

Policies = (
    Mapping[str, PolicyLike | Sequence[PolicyLike | None] | None] | Sequence[str] | str | None
)


class Point(NamedTuple):
    values: dict[str, Any]
    on: EnvArgument  # The task with these values set, and any env that the user gave.


def compare(
    env: EnvLike,
    policies: Policies = None,
    vary: Mapping[str, Iterable[FieldValue]] | None = None,
    episodes: int = 200,
    seed: int = 0,
    *,
    options: Options = None,
    workers: int | None = None,
    scheduler: str | None = None,
    on_progress: Callable[[int, int], None] | None = None,
    **fields: FieldValue,
) -> Comparison:
    """Evaluate several policies at each combination of the varied fields' values.

    A policy that cannot drive some of the points is left out there, with a warning.

    Args:
        env: As in `evaluate`.
        policies: For each name, a policy as in `evaluate`, or an agent's training runs: a list,
            or a sweep's folder. A plain list of names and paths works too. None gives the
            reference baselines.
        vary: Each field's values. On a closed road, "density" sets the number of cars.
        episodes: The number of episodes at each point. All policies get the same seeds.
        seed: The first episode's seed.
        options: As in `evaluate`.
        workers: The number of processes, including this one. By default, long jobs use all
            cores, and your own code runs in this process.
        scheduler: A Dask scheduler's address, to use in place of local workers.
        on_progress: Called with the number of finished evaluations, and their total.
        **fields: Config fields for all points. If a road has a field named `vary`, `workers` or
            `scheduler`, that argument sets the field.

    Example:
        found = traffic_gym.compare("Merge", {"mine": "runs/a"}, {"p_controlled": [0, 0.1, 0.2]})
        plots.comparison(found, "flow")
    """
    config_fields = config_class_of(env).model_fields
    if "vary" in config_fields and vary is not None and not isinstance(vary, Mapping):
        fields["vary"], vary = vary, None
    if "workers" in config_fields and workers is not None:
        fields["workers"], workers = workers, None
    if "scheduler" in config_fields and scheduler is not None:
        fields["scheduler"], scheduler = scheduler, None
    points, start = points_of(env, fields, {} if vary is None else vary, options)
    return compare_at(points, policies, episodes, seed, start, workers, scheduler, on_progress)


def points_of(
    env: EnvLike, fields: Mapping[str, Any], vary: Mapping[str, Any], options: Options = None
) -> tuple[list[Point], Options]:
    """Build and check every point. Also return the reset options that are not config fields."""
    values = _checked_values(vary)
    config = config_class_of(env)
    by_density = "density" in values and "density" not in config.model_fields
    if by_density and "cars" in {*fields, *values}:
        raise InputError("cars: the densities decide how many there are.", "cars")
    for name in values.keys() & fields.keys():
        warnings.warn(f"{name} is varied, so its fixed value is not used.", stacklevel=3)
    points = []
    for combination in product(*values.values()):
        point = dict(zip(values, combination, strict=True))
        own = {name: value for name, value in point.items() if not by_density or name != "density"}
        argument, start = read_env_and_start(env, merge_fields(config, fields, own), options)
        if by_density:
            argument = replace(argument, task=at_density(argument.task, point["density"]))
            point["density"] = argument.task.config.number("density")
        points.append(Point(point, argument))
    return points, start


def _checked_values(vary: Mapping[str, Any]) -> dict[str, list[Any]]:
    if not isinstance(vary, Mapping):
        raise refused("vary", f'{vary!r} is not allowed. Use a dict, such as {{"cars": [12, 16]}}.')
    values = {}
    for name, given in vary.items():
        is_list = np.iterable(given) and not isinstance(given, str | Mapping)
        values[name] = list(map(plain, limited_list("vary", given))) if is_list else []
        if not values[name]:
            raise refused("vary", f"give {name} a list of at least one value.")
    check_points("vary", prod(map(len, values.values())))
    return values


def at_density(task: Task[Any], density: float) -> Task[Any]:
    """Return the task with the number of cars nearest to `density`, capping the controlled cars."""
    config = task.config
    if not isinstance(config, ClosedRoadConfig):
        raise InputError(f"{task.name} has no fixed length and cars, so its density cannot be set.")
    if isinstance(density, str | tuple | Mapping | None) or not 0 < density <= 1:
        unit = "metre (40 veh/km are 0.04)" if task.scenery.in_metres else "cell"
        raise InputError(
            f"densities: {density!r} is not allowed. Use cars per {unit}, above 0 and up to 1."
        )
    cars = max(round(density * config.length * config.lanes), 1)
    controlled = "all" if config.controlled == "all" else min(task.agents, cars)
    return with_fields(task, {"cars": cars, "controlled": controlled})


def compare_at(
    points: Sequence[Point],
    policies: Policies,
    episodes: int,
    seed: int,
    options: Options = None,
    workers: int | None = None,
    scheduler: str | None = None,
    on_progress: Callable[[int, int], None] | None = None,
    brief: bool = False,
) -> Comparison:
    """Run `compare` on given points. `brief` skips trajectory metrics, and raises every error."""
    episodes, seed = whole_number("episodes", episodes, 1, MAX_ENVS), whole_number("seed", seed, 0)
    agents, task = _runs_by_agent(policies, points), points[0].on.task
    cells = [(n, index, run) for index in range(len(points)) for n in agents for run in agents[n]]
    trials = []
    for _, index, run in cells:
        on = points[index].on
        make = partial(load_and_warn, run, on)
        trials.append(Trial(on, make, episodes, seed, not brief, options, users_code_in(run)))
    evaluations: dict[str, list[list[Evaluation]]] = {name: [[] for _ in points] for name in agents}
    errors: dict[tuple[str, int], InputError] = {}
    with closing(run_trials(trials, workers, scheduler)) as outcomes:
        for done, ((name, index, _), outcome) in enumerate(zip(cells, outcomes, strict=True), 1):
            if isinstance(outcome, InputError) and not brief:
                errors.setdefault((name, index), outcome)
            elif isinstance(outcome, Exception):
                outcome.add_note(f"While playing {name} at {points[index].values}.")
                raise outcome
            else:
                evaluations[name][index].append(outcome)
            if on_progress:
                on_progress(done, len(cells))
    with_agents = [index for index, point in enumerate(points) if point.on.task.agents]
    for (name, index), error in errors.items():
        if all((name, other) in errors for other in with_agents):
            raise error
        evaluations[name][index] = []  # Drop all runs: a mean of the survivors would flatter it.
    comparison = Comparison(
        env_id(task.name),
        range(seed, seed + episodes),
        [point.values for point in points],
        evaluations,
        "return" if task.headline == "reward" else task.headline,
        task.scenery,
        {key: str(error) for key, error in errors.items()},
        [point.on.task.scenery for point in points],
    )
    for reason in comparison.reasons_left_out():
        warnings.warn(reason, stacklevel=3)
    return comparison


def _runs_by_agent(policies: Policies, points: Sequence[Point]) -> dict[str, list[Any]]:
    """Return the training runs of each named agent, from any form of `policies`."""
    if policies is None:
        policies = [name for point in points for name in baselines.default_names(point.on.task)]
    if isinstance(policies, str | os.PathLike):
        policies = [policies]
    if isinstance(policies, list | tuple) and all(
        isinstance(one, str | os.PathLike) for one in policies
    ):
        policies = {str(one): one for one in policies}
    if not isinstance(policies, Mapping) or not policies:
        raise InputError("policies: use a dict from each agent's name to its policy or runs.")
    agents = {}
    for name, given in policies.items():
        listed = given if isinstance(given, list | tuple) else [given]
        if not listed:
            raise InputError(f"policies: {name} has no runs.")
        agents[str(name)] = [run for one in listed for run in _expand_runs(one, points)]
    if len(agents) < len(policies):
        raise InputError("policies: two names read the same. Give each agent its own.")
    return agents


def _expand_runs(source: Any, points: Sequence[Point]) -> list[Any]:
    """Expand a policy source into its runs, refusing a bad name or path before any evaluation."""
    task = points[0].on.task
    if not isinstance(source, str | os.PathLike):
        return [source]
    source = strip_module(source)
    with warnings.catch_warnings(action="ignore"):  # The evaluation repeats these warnings.
        is_folder = kind_of(source, baselines.names(task)) is Kind.FOLDER
        if is_folder and not RunFolder(path := user_path(source)).holds_run and folders_in(path):
            roads = {task.name, task.entry.road}
            runs = [r for r in runs_in(path) if roads & {*compatible_tasks(r / POLICY_FILE)}]
            if not runs:
                raise InputError(f"{source}: none of its runs was trained on {task.name}.")
            return runs
        for point in points[1:] if users_code_in(source) is None else ():
            with suppress(InputError):
                load(source, point.on)
                return [source]
        if users_code_in(source) is None:
            load(source, points[0].on)
    return [source]
