"""traffic-gym sweep"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from traffic_gym.cli import options
from traffic_gym.cli.display import print_table
from traffic_gym.core.progress import progress_bar

if TYPE_CHECKING:
    from traffic_gym.train.runs.sweeps import Job


def command(
    tasks: Annotated[list[str], typer.Argument(metavar="TASK...")],
    out: Annotated[Path, typer.Option(help="The folder for the runs.")] = Path("runs/sweep"),
    seeds: Annotated[str, typer.Option(help="Training seeds, such as 0,1,2.")] = "0",
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=A,B", help="A field, or train.SETTING, and its values."),
    ] = None,
    algorithm: options.Algorithm = None,
    steps: options.Steps = None,
    fields: options.Fields = None,
    settings: options.Settings = None,
    config: options.Config = None,
    start_from: options.StartFrom = None,
    episodes: options.Episodes = 200,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Train every combination of tasks, seeds and settings. A rerun skips finished jobs."""
    from traffic_gym.storage.run_folder import RunFolder
    from traffic_gym.train import sweep

    request = options.Request(config, fields, settings, algorithm=algorithm, steps=steps)
    varied = options.parse_lists(vary)
    with request.blaming_file(), progress_bar("Sweep") as update:
        jobs = sweep(
            tasks,
            out,
            options.parse_values(seeds),
            varied,
            fields=request.fields,
            recipe=request.recipe,
            start_from=start_from,
            episodes=episodes,
            workers=workers,
            scheduler=scheduler,
            on_progress=update,
        )
    rows = [[job.name, *map(str, job.varied.values()), *_scores(job)] for job in jobs]
    print_table(f"Sweep, also in {out / 'sweep.csv'}", ["run", *varied, "return", "flow"], rows)
    if "steps" in request.recipe or "train.steps" in varied:
        for note in dict.fromkeys(
            RunFolder(out / j.name).rounding_note() for j in jobs if not j.error
        ):
            print(note, end="")
    if any(job.error for job in jobs):
        raise typer.Exit(1)


def _scores(job: "Job") -> list[str]:
    """Return a job's return and flow. The flow's unit stands beside it, as tasks' units differ."""
    from traffic_gym.engine.task.units import names_units, unit_of
    from traffic_gym.evaluation.intervals import Interval

    if job.error:
        return [job.error, ""]
    total, flow = (str(Interval.read(job.metrics[metric])) for metric in ("return", "flow"))
    if job.scenery and names_units(job.scenery):
        flow += f" {unit_of('flow', job.scenery).name}"
    return [total, flow]
