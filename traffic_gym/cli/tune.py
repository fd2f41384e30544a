"""traffic-gym tune"""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from traffic_gym.cli import options
from traffic_gym.cli.display import print_comparison
from traffic_gym.core.errors import InputError, choose, whole_number
from traffic_gym.core.limits import MAX_ENVS
from traffic_gym.core.user_modules import import_users_module
from traffic_gym.storage import files


def command(
    task: options.TaskName,
    rule: Annotated[str, typer.Option(help="A baseline, or MODULE:FUNCTION.")] = "tuned",
    ranges: Annotated[
        list[str] | None,
        typer.Option(
            "--range",
            metavar="NAME=LOW,HIGH",
            help="A constant's range; add ,log for a log scale. NAME=VALUE fixes it. Repeatable.",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="A .json file. [default: TASK-RULE.json]")
    ] = None,
    seed: Annotated[int, typer.Option(help="The search's seed.")] = 0,
    effort: Annotated[float, typer.Option(help="Scales the episodes that it plays.")] = 1.0,
    episodes: options.Episodes = 200,
    units: options.Units = "cells",
    fields: options.Fields = None,
    config: options.Config = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Search a rule's constants, then compare it with the references on unseen seeds."""
    from traffic_gym import baselines
    from traffic_gym.evaluation.scores import UNDISTURBED, score, undisturbed_reference
    from traffic_gym.train.search.rule_tuner import tune_task

    choose("--units", units, ("cells", "si"))
    whole_number("episodes", episodes, 1, MAX_ENVS)
    chosen = options.Request(config, fields).task(task)
    module, _, name = rule.rpartition(":")
    if out is None:
        out = Path(f"{chosen.name}-{name}.json")
        if out.exists():
            raise InputError(f"{out} exists. To replace it, or to choose another file, give --out.")
    choose("--out ending", out.suffix, [".json"])
    files.prepare_folder(out.parent)
    bounds = options.parse_lists(ranges, "--range")
    flags = {"--rule": [rule], "--range": ranges, "--set": fields, "--config": config and [config]}
    words = [word for flag, given in flags.items() for one in given or () for word in (flag, one)]
    line = ["traffic-gym", "tune", task, *words, "--seed", seed, "--effort", f"{effort:g}"]
    searched = _import_rule(module, name) if module else rule
    best = tune_task(
        chosen,
        searched,
        bounds,
        seed,
        effort,
        workers,
        scheduler,
        command=shlex.join(map(str, line)),
    )
    print(best)  # First, in case saving or evaluating fails.
    best.save(out)
    results = {name: score(chosen, name, episodes, 0) for name in baselines.default_names(chosen)}
    if reference := undisturbed_reference(chosen):
        results = {UNDISTURBED: score(reference, "published", episodes, 0), **results}
    print_comparison({**results, out.name: score(chosen, best, episodes, 0)}, chosen, units)
    print(f"Use it as --policy {f'{module}:' * bool(module)}{out}")


def _import_rule(module: str, name: str) -> Any:
    from traffic_gym.baselines.tuned_file import address_of

    function = getattr(import_users_module(module, f"rule {module}:{name}"), name, None)
    if not callable(function) or address_of(function) is None:
        raise InputError(f"--rule: {module} defines no function {name}.")
    return function
