"""traffic-gym calibrate"""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from traffic_gym.cli import options
from traffic_gym.core.errors import choose
from traffic_gym.storage.files import prepare_folder, write_files


def _column(meaning: str) -> Any:
    return typer.Option(metavar="COLUMN", help=meaning)


def command(
    pairs: Annotated[
        list[Path], typer.Argument(metavar="PAIRS...", help="Files, or folders of them.")
    ],
    units: Annotated[
        str | None,
        typer.Option(help="m/s, km/h, mph or ft/s. Lengths are in ft with ft/s, and else in m."),
    ] = None,
    out: Annotated[Path | None, typer.Option(help="Save the drivers in this .json file.")] = None,
    picture: Annotated[Path | None, typer.Option(help="Draw the fit: .png, .pdf or .svg.")] = None,
    speed: Annotated[str | None, _column("The follower's speed.")] = None,
    leader_speed: Annotated[str | None, _column("The leader's speed.")] = None,
    gap: Annotated[str | None, _column("The gap between their bumpers.")] = None,
    position: Annotated[str | None, _column("In place of --gap, the follower's front.")] = None,
    leader_position: Annotated[str | None, _column("The leader's front.")] = None,
    leader_length: Annotated[str | None, _column("The leader's length.")] = None,
    car_length: Annotated[
        float | None, typer.Option(metavar="METRES", help="In place of --leader-length.")
    ] = None,
    time: Annotated[str | None, _column("Seconds, timestamps or, with --rate, frames.")] = None,
    rate: Annotated[float | None, typer.Option(help="Frames or samples per second.")] = None,
    pair: Annotated[str | None, _column("The ids that tell a file's pairs apart.")] = None,
) -> None:
    """Fit the human drivers to recorded leader-follower pairs, one IDM driver for each pair.

    Columns are found by their usual names, or given by name or by number from 0. Convoy-v1 and
    Freeway-v1 take the saved file with --set drivers=FILE.
    """
    from traffic_gym.calibration.fit import calibrate

    for option, file, endings in (("out", out, [".json"]), ("picture", picture, options.PICTURES)):
        if file:
            choose(f"--{option} ending", file.suffix, endings)
            prepare_folder(file.parent)
    fit = calibrate(
        pairs,
        speed=speed,
        leader_speed=leader_speed,
        gap=gap,
        position=position,
        leader_position=leader_position,
        leader_length=leader_length,
        car_length=car_length,
        time=time,
        rate=rate,
        units=units,
        pair=pair,
    )
    if out:
        fit.save(out)
    print(fit, end="\n\n")
    if picture:
        from traffic_gym.plots.canvas import picture_bytes

        write_files({picture: picture_bytes(fit.figure(), picture.suffix)})
        print(f"Wrote {picture}")
    if not out:
        print("To keep the drivers, add --out drivers.json.")
        return
    fields = f"--set {shlex.quote(f'drivers={out}')} --set step_seconds=0.1"
    print(f"Wrote {out}. To score a controller among these drivers:")
    print(f"traffic-gym evaluate Convoy-v1 --policy none --policy tuned {fields}")
