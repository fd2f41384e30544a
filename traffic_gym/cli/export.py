"""traffic-gym export"""

from pathlib import Path
from typing import Annotated

import typer

from traffic_gym.cli import options
from traffic_gym.core.errors import InputError
from traffic_gym.engine.task.registry import task_name


def command(
    task: Annotated[str, typer.Argument(metavar="TASK|RUN", help="A task, or a run folder.")],
    policy: Annotated[
        str | None,
        typer.Option(help="A trained baseline, run, weights or SB3 zip. [default: pretrained]"),
    ] = None,
    out: Annotated[Path, typer.Option(help="The .onnx file.")] = Path("agent.onnx"),
    fields: options.Fields = None,
    config: options.Config = None,
) -> None:
    """Write a network as one ONNX file, which runs without this package.

    Given a run folder, it exports that run under the fields that it was trained with. For a task
    of your own, write MODULE:RUN.
    """
    from traffic_gym.deployment.onnx_file import write_onnx
    from traffic_gym.engine.factory.tasks import make_task

    request, run = options.Request(config, fields), options.resolve_run(task)
    if run and policy:
        raise InputError(f"--policy: {task} is a run, and so is the policy. Give a task's name.")
    source, name, stored = run or (policy or "pretrained", task_name(task), {})
    needed = options.without_files(stored, _unneeded_files(run[0]) if run else ())
    unread = {field: value for field, value in stored.items() if field not in needed}
    # A file that --set names is read after all, with the run's other settings for it.
    named = {options.file_of(field) for field in request.fields}
    reread = {field: unread.pop(field) for field in [*unread] if options.file_of(field) in named}
    with request.blaming_file():
        about = write_onnx(make_task(name, needed), source, out, reread | request.fields, unread)
    print(f"Wrote {out}, for {about['env']}. Run it every {about['step_seconds']:g} s.")
    for side in ("inputs", "outputs"):
        print(f"{side.title()}:", *(f"  {n}: {unit}" for n, unit in about[side].items()), sep="\n")


def _unneeded_files(folder: Path) -> tuple[str, ...]:
    """Return the fields whose files make no difference to a run's exported network."""
    from traffic_gym.storage.run_folder import RunFolder

    recipe = RunFolder(folder).read()["recipe"]
    # A drive sets the episode's length, which a network may take as a context input.
    needs_length = recipe.get("told") and {"seconds", "horizon"} & {*recipe.get("randomize", ())}
    return ("drivers",) if needs_length else ("drive", "drivers")
