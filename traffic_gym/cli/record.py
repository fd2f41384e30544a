"""traffic-gym record"""

import io
import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from traffic_gym.cli import options
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, choose, require_extra
from traffic_gym.engine.task.units import Units
from traffic_gym.storage import files
from traffic_gym.storage.tables import columns_csv

FORMAT = 1


def command(
    task: options.TaskName,
    policy: options.Policies = None,
    out: Annotated[Path, typer.Option(help="A .csv or .parquet file.")] = Path("cars.csv"),
    units: Annotated[str, typer.Option(help="cells, or si for s, m and m/s.")] = "cells",
    seed: Annotated[int, typer.Option(help="The episode's seed.")] = 0,
    detector: Annotated[
        list[float] | None,
        typer.Option(
            metavar="POSITION",
            help="Write what a loop there measures. In cells, or in m with --units si. Repeatable.",
        ),
    ] = None,
    window: Annotated[
        int | None, typer.Option(help="The detector's steps per row. [default: 60]")
    ] = None,
    observations: Annotated[
        bool, typer.Option("--observations", help="Add what each controlled car observes.")
    ] = False,
    local_rewards: Annotated[
        bool, typer.Option("--local-rewards", help="Add each controlled car's local reward.")
    ] = False,
    fields: options.Fields = None,
    config: options.Config = None,
) -> None:
    """Write one episode (by default of published) as a table, with a row for each car and step."""
    from traffic_gym import baselines
    from traffic_gym.evaluation.traces import Recorder, run_recorder

    is_parquet = choose("--out ending", out.suffix, [".csv", ".parquet"]) == ".parquet"
    if is_parquet:
        require_extra("pandas", "Parquet", "pyarrow")
    si = choose("--units", units, ("cells", "si")) == "si"
    if len(policy or ()) > 1:
        raise InputError("--policy: a table holds one policy's episode. Give one.")
    if window is not None and not detector:
        raise InputError("--window needs --detector.")
    if detector and (observations or local_rewards):
        raise InputError("--observations and --local-rewards are for cars, not for a --detector.")
    chosen = options.Request(config, fields).task(task)
    (loaded,) = options.load_policies(
        policy or baselines.default_names(chosen)[:1], chosen
    ).values()
    scenery = chosen.scenery
    out_units: Units = "si" if si else "cells"
    cell_size = scenery.cell_metres if si else 1
    cells = dict.fromkeys(_cell_at(place, cell_size, scenery.length) for place in detector or ())
    recorder = partial(Recorder, observations=observations, local_rewards=local_rewards)
    trace = run_recorder(chosen, loaded, seed, None, recorder).trace()
    loops = [
        trace.detector(cell, 60 if window is None else window, units=out_units) for cell in cells
    ]
    table = loops[0] if loops else trace.table(out_units)
    if len(loops) > 1:
        table = {name: np.concatenate([loop[name] for loop in loops]) for name in table}
        table["detector"] = np.repeat([cell * cell_size for cell in cells], len(loops[0]["step"]))
    encode = _columns_parquet if is_parquet else columns_csv
    files.write_files({out: encode(table, format=FORMAT, units=out_units)})
    scale = f"a cell is {scenery.cell_metres:g} m and a step {scenery.step_seconds:g} s"
    length = "m" if scenery.in_metres else "cells"
    used = "s, m and m/s" if si else f"steps, {length} and {scenery.speed_unit}"
    print(f"Wrote {len(table['step']):,} rows to {out}, in {used}; {scale}.")


def _columns_parquet(columns: Mapping[str, Array], **constants: object) -> bytes:
    """Encode the same columns as `columns_csv` in Parquet, with their types and full precision."""
    import pyarrow
    from pyarrow import parquet

    rows, file = len(columns["step"]), io.BytesIO()
    repeated = {name: pyarrow.repeat(value, rows) for name, value in constants.items()}
    parquet.write_table(pyarrow.table({**repeated, **columns}), file)
    return file.getvalue()


def _cell_at(place: float, cell_size: float, length: float | None) -> int:
    """Return the cell that contains `place`. `cell_size` is in the same unit as `place`."""
    end = length * cell_size if length else math.inf
    if not 0 <= place < end:
        span = f"0 to below {end:g}" if length else "0 or more"
        raise InputError(f"--detector: {place:g} is not on the road. Use {span}.")
    cell = math.floor(place / cell_size + 1e-9)
    if not math.isclose(cell * cell_size, place):
        options.warn(f"--detector {place:g} lies where its cell starts, at {cell * cell_size:g}.")
    return cell
