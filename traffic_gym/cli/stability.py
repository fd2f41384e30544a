"""traffic-gym stability"""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

from traffic_gym.cli import options
from traffic_gym.cli.display import print_table
from traffic_gym.core.errors import choose
from traffic_gym.engine.task.registry import task_name
from traffic_gym.storage.files import prepare_folder, write_files


def command(
    task: Annotated[
        str, typer.Argument(metavar="TASK|RUN", help="Convoy-v1, Freeway-v1, or a run of either.")
    ],
    policy: options.Policies = None,
    speeds: Annotated[
        str | None, typer.Option(metavar="A,B", help="The leader's m/s. [default: 5,15,28]")
    ] = None,
    periods: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="Its periods in s. [default: 4 to 320, and the peaks]"),
    ] = None,
    seed: Annotated[int, typer.Option(help="The seed of the drivers and of any noise.")] = 0,
    fields: options.Fields = None,
    config: options.Config = None,
    out: Annotated[Path | None, typer.Option(help="Draw the gains: .png, .pdf or .svg.")] = None,
) -> None:
    """Test whether policies damp or amplify their leader's waves (by default none and tuned).

    One car follows a leader whose speed oscillates by 0.5 m/s. The gain is the amplitude of its
    own speed over that. Above 1, a string of such cars makes the wave grow. Given a run folder, it
    tests that run beside them, under the fields that it was trained with.
    """
    from traffic_gym.engine.factory.tasks import make_task
    from traffic_gym.evaluation.string_stability import string_gain
    from traffic_gym.plots.canvas import picture_bytes
    from traffic_gym.plots.curves import gain_figure

    request, run = options.Request(config, fields), options.resolve_run(task)
    folder, name, stored = run or (None, task_name(task), {})
    policies = [*(policy or ["none", "tuned"]), *([f"agent={folder.absolute()}"] if folder else [])]
    needed = options.without_files(stored, {"drive", *request.fields})  # It makes its own drive.
    road: Any = make_task(name, needed) if run else name
    request.task(name)  # Checks --set, so that `seed=1` cannot pass for an argument of string_gain.
    if out:
        choose("--out ending", out.suffix, options.PICTURES)
        prepare_folder(out.parent)
    lists = {"speeds": speeds, "periods": periods}
    asked: Any = {n: options.parse_values(text) for n, text in lists.items() if text is not None}
    gains = {}
    for label, source in options.distinct_policies(policies).items():
        with request.blaming_file(), redirect_stdout(sys.stderr):
            gains[label] = one = string_gain(road, source, seed=seed, **asked, **request.fields)
        header = ["speed", *(f"{period:g} s" for period in one.periods)]
        rows = (
            [f"{speed:g} m/s", *(f"{gain:.3f}" for gain in row)]
            for speed, row in zip(one.speeds, one.gain, strict=True)
        )
        print_table(f"{label}: the gain by the leader's speed and period", header, rows)
    for label, one in gains.items():
        print(f"{label}: {one}")
    if out:
        write_files({out: picture_bytes(gain_figure(gains), out.suffix)})
        print(f"Wrote {out}")
