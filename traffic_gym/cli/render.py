"""traffic-gym render"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from traffic_gym.cli import options
from traffic_gym.core.errors import choose, whole_number
from traffic_gym.core.limits import MAX_STEPS
from traffic_gym.storage import files

if TYPE_CHECKING:
    from traffic_gym.engine.task.task import Task


def command(
    task: options.TaskName,
    policy: options.Policies = None,
    out: Annotated[
        Path, typer.Option(help="A .gif, an .html replay, or a diagram: .png, .pdf or .svg.")
    ] = Path("traffic.gif"),
    seed: Annotated[int, typer.Option(help="The episode's seed.")] = 0,
    steps: Annotated[
        int | None, typer.Option(help="[default: as many as show clearly; a replay has all]")
    ] = None,
    every: Annotated[
        int | None,
        typer.Option(help="Steps from one GIF frame to the next. [default: 1, or to suit --speed]"),
    ] = None,
    speed: Annotated[
        float | None,
        typer.Option(help="A GIF's multiple of real time. [default: 10, or what its frames allow]"),
    ] = None,
    units: options.Units = "cells",
    frame: options.Frame = None,
    fields: options.Fields = None,
    config: options.Config = None,
) -> None:
    """Draw policies side by side on the same noise (by default published and expert)."""
    from traffic_gym.core.overlay import synonyms_of
    from traffic_gym.engine.factory.tasks import with_fields
    from traffic_gym.envs.argument import EnvArgument
    from traffic_gym.evaluation.traces import pictured_steps, trace_of
    from traffic_gym.render.animation import check_gif_size, episode_title, gif_bytes, pace_of
    from traffic_gym.viewer.replays import replay_of

    kind = choose("--out ending", out.suffix, (".gif", *options.PICTURES, ".html"))
    request = options.Request(config, fields)
    chosen = request.task(task)
    has_horizon = bool(synonyms_of(type(chosen.config), "horizon") & request.fields.keys())
    if steps is None:
        steps = chosen.config.horizon if has_horizon or kind == ".html" else pictured_steps(chosen)
    elif has_horizon and chosen.config.horizon != steps:
        options.warn(f"--steps takes the place of horizon: {steps} steps are drawn.")
    if speed is not None and kind != ".gif":
        options.warn(f"--speed is for a .gif, and not for a {kind}.")
    if every not in (None, 1) and kind != ".gif":
        options.warn(f"--every is for a .gif. A {kind} shows every step.")
    if kind not in options.PICTURES and (
        choose("--units", units, ("cells", "si")) == "si" or frame
    ):
        options.warn(f"--units and --frame are for a space-time diagram, and not for a {kind}.")
    chosen = with_fields(chosen, {"horizon": whole_number("--steps", steps, 1, MAX_STEPS)})
    every = None if every is None else whole_number("--every", every, 1)
    loaded = options.load_policies(policy, chosen, most=2)
    if kind == ".gif":
        pace = pace_of(chosen.scenery, every, speed)
        if pace.every > steps:
            options.warn(f"A frame spans {pace.every} steps, so the GIF shows only the start.")
        check_gif_size(chosen.scenery, len(loaded) * (steps // pace.every + 1))
        traces = {name: trace_of(chosen, one, seed) for name, one in loaded.items()}
        files.write_files({out: gif_bytes(traces, pace, episode_title(chosen, seed))})
    elif kind == ".html":
        replay_of(EnvArgument(chosen), loaded, seed).save(out)
    else:
        write_diagrams(out, chosen, loaded, seed, units, frame)
    print(f"Wrote {out}")


def write_diagrams(
    out: Path, task: "Task[Any]", policies: dict[str, Any], seed: int, units: Any, frame: str | None
) -> None:
    from traffic_gym.evaluation.traces import trace_of
    from traffic_gym.plots.canvas import picture_bytes
    from traffic_gym.plots.diagram import comparison

    traces = {name: trace_of(task, policy, seed) for name, policy in policies.items()}
    files.write_files({out: picture_bytes(comparison(traces, units, frame), out.suffix)})
