"""traffic-gym evaluate"""

import sys
from collections.abc import Callable
from contextlib import closing, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from traffic_gym.cli import options
from traffic_gym.cli.display import print_comparison
from traffic_gym.core.errors import InputError, choose
from traffic_gym.engine.task.registry import TASKS
from traffic_gym.storage.files import json_text, prepare_folder

if TYPE_CHECKING:
    from traffic_gym.engine.task.task import Task
    from traffic_gym.evaluation.results import Evaluation


def command(
    task: Annotated[str, typer.Argument(metavar="TASK|RUN", help="A task, or a run folder.")],
    policy: options.Policies = None,
    episodes: options.Episodes = 200,
    seed: Annotated[int, typer.Option(help="The first episode's seed.")] = 0,
    fields: options.Fields = None,
    config: options.Config = None,
    json: Annotated[bool, typer.Option("--json", help="Print only JSON.")] = False,
    brief: options.Brief = False,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="FIELD=A,B", help="Score at each of these values. Repeatable."),
    ] = None,
    metric: Annotated[
        list[str] | None, typer.Option(help="The metric to show in a table and draw. Repeatable.")
    ] = None,
    out: Annotated[
        list[Path] | None, typer.Option(help="A .csv, .md, .json, .png, .pdf or .svg. Repeatable.")
    ] = None,
    minus: Annotated[
        str | None, typer.Option(metavar="NAME", help="Show paired differences from this policy.")
    ] = None,
    units: options.Units = "cells",
    picture: Annotated[
        Path | None, typer.Option(help="Also draw how the first episode starts, in space-time.")
    ] = None,
    frame: options.Frame = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Score policies on the same episodes (by default published, expert and tuned).

    Given a run folder, it scores that run beside them, under the fields that it was trained with.
    If a module of yours registers the run's task, write MODULE:RUN. With --vary, --minus or --out,
    several --policy NAME=POLICY with one NAME count as training runs of one agent.
    """
    from traffic_gym import baselines
    from traffic_gym.cli.comparison import Report, compare_and_show
    from traffic_gym.cli.summary import Summary
    from traffic_gym.core.overlay import merge_fields
    from traffic_gym.evaluation.grid.points import points_of
    from traffic_gym.evaluation.results import summary

    if json and brief:
        raise InputError("Choose one of --json and --brief: the JSON always holds every metric.")
    request = options.Request(config, fields)
    varied, run_policy = options.parse_lists(vary), []
    if run := options.resolve_run(task):
        folder, task, stored = run
        run_policy = [f"agent={folder.absolute()}"]
        config_class = TASKS[task].task_class.config_class
        overridden = {*varied, *["cars"] * ("density" in varied and "density" not in stored)}
        kept = {name: value for name, value in stored.items() if name not in overridden}
        request.fields = merge_fields(config_class, kept, request.fields)
        if "agent" in dict(options.named_policies(policy or [])):
            raise InputError(
                "--policy: agent is given twice: it is the run's name. Choose another."
            )
    scoring: Any = {"episodes": episodes, "seed": seed, "workers": workers, "scheduler": scheduler}
    si = choose("--units", units, ("cells", "si")) == "si"
    if picture and varied:
        raise InputError("--picture shows one road, so it cannot go with --vary.")
    if frame and not picture:
        raise InputError("--frame needs --picture.")
    draw = _prepare_picture(picture, request.task(task), seed, units, frame) if picture else None
    if varied or metric or out or minus:
        with request.blaming_file():
            points, _ = points_of(task, request.fields, varied)
        defaults = [name for point in points for name in baselines.default_names(point.on.task)]
        policies = [*(policy or defaults), *run_policy]
        report = Report(metric or [], "si" if si else "cells", minus)
        compare_and_show(points, policies, report, out or [], json, brief, **scoring)
    else:
        chosen = request.task(task)
        policies = policy or []
        if run_policy:
            policies = [*(policy or baselines.default_names(chosen)), *run_policy]
        # Whatever a user's policy prints must not end up in the JSON.
        with redirect_stdout(sys.stderr):
            results = _score_each(chosen, policies, **scoring)
        if json:
            print(json_text(summary(results, chosen.scenery if si else None)), end="")
        else:
            if not brief:
                print_comparison(results, chosen, units)
            Summary.of_results(results, chosen, "si" if si else "cells").print(
                after_table=not brief
            )
    if draw:
        with redirect_stdout(sys.stderr):
            draw(policies)
        print(f"Wrote {picture}", file=sys.stderr if json else None)


def _prepare_picture(
    out: Path, task: "Task[Any]", seed: int, units: str, frame: str | None
) -> Callable[[list[str]], None]:
    """Check --picture now, and return a function to draw it. It shows one policy per name."""
    from traffic_gym import baselines
    from traffic_gym.cli.render import write_diagrams
    from traffic_gym.engine.factory.tasks import with_fields
    from traffic_gym.evaluation.traces import pictured_steps
    from traffic_gym.plots.diagram import check_frame

    choose("--picture ending", out.suffix, options.PICTURES)
    check_frame(task.scenery, frame)
    prepare_folder(out.parent)
    short = with_fields(task, {"horizon": pictured_steps(task)})

    def draw(policies: list[str]) -> None:
        named = dict(options.named_policies(policies or baselines.default_names(task)))
        write_diagrams(out, short, named, seed, units, frame)

    return draw


def _score_each(
    task: "Task[Any]", policies: list[str] | None, episodes: int, seed: int, **parallel: Any
) -> dict[str, "Evaluation"]:
    from traffic_gym.envs.argument import EnvArgument
    from traffic_gym.evaluation.grid.runs import users_code_in
    from traffic_gym.evaluation.grid.trials import Trial, run_trials
    from traffic_gym.evaluation.scores import UNDISTURBED, undisturbed_reference

    def trial(on: "Task[Any]", policy: Any, users_code: object = None) -> Trial:
        return Trial(EnvArgument(on), lambda: policy, episodes, seed, users_code=users_code)

    sources = options.distinct_policies(policies or [])
    loaded = options.load_policies(policies, task)
    trials = {
        name: trial(task, one, users_code_in(sources.get(name))) for name, one in loaded.items()
    }
    if reference := undisturbed_reference(task):
        trials = {UNDISTURBED: trial(reference, "published"), **trials}
    results = {}
    with closing(run_trials(list(trials.values()), **parallel)) as outcomes:
        for name, outcome in zip(trials, outcomes, strict=True):
            if isinstance(outcome, Exception):
                raise outcome
            results[name] = outcome
    return results
