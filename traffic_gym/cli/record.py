"""traffic-gym record"""

from pathlib import Path
from typing import Annotated

import typer

from traffic_gym.cli import options
from traffic_gym.core.errors import InputError, choose
from traffic_gym.storage import files
from traffic_gym.storage.tables import columns_csv

FORMAT = 1


def command(
    task: options.TaskName,
    policy: options.Policies = None,
    out: Annotated[Path, typer.Option(help="The CSV file.")] = Path("cars.csv"),
    units: Annotated[str, typer.Option(help="cells, or si for s, m and m/s.")] = "cells",
    seed: Annotated[int, typer.Option(help="The episode's seed.")] = 0,
    detector: Annotated[
        int | None, typer.Option(metavar="CELL", help="Write what a loop at this cell measures.")
    ] = None,
    window: Annotated[
        int | None, typer.Option(help="The detector's steps per row. [default: 60]")
    ] = None,
    fields: options.Fields = None,
    config: options.Config = None,
) -> None:
    """Write one episode (by default of published) as a table, with a row for each car and step."""
    from traffic_gym import baselines
    from traffic_gym.evaluation.recording import trace_of

    choose("--out ending", out.suffix, [".csv"])
    si = choose("--units", units, ("cells", "si")) == "si"
    if len(policy or ()) > 1:
        raise InputError("--policy: a table holds one policy's episode. Give one.")
    if window is not None and detector is None:
        raise InputError("--window needs --detector.")
    chosen = options.Request(config, fields).task(task)
    (loaded,) = options.load_policies(policy or baselines.references(chosen)[:1], chosen).values()
    trace, scenery = trace_of(chosen, loaded, seed), chosen.scenery
    if detector is None:
        table = trace.table("si" if si else "cells")
    else:
        table = trace.detector(
            detector, 60 if window is None else window, units="si" if si else "cells"
        )
    files.write_files({out: columns_csv(table, format=FORMAT, units="si" if si else "cells")})
    scale = f"a cell is {scenery.cell_metres:g} m and a step {scenery.step_seconds:g} s"
    cells = "m" if scenery.in_metres else "cells"
    used = "s, m and m/s" if si else f"steps, {cells} and {scenery.speed_unit}"
    print(f"Wrote {len(table['step']):,} rows to {out}, in {used}; {scale}.")
