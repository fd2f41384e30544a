"""traffic-gym sumo"""

import sys
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from traffic_gym.cli import options
from traffic_gym.cli.display import print_comparison
from traffic_gym.core.errors import InputError, choose
from traffic_gym.core.progress import progress_bar
from traffic_gym.storage import files

_PICTURED_SECONDS = 600


def command(
    policy: options.Policies = None,
    episodes: options.Episodes = 5,
    seed: Annotated[int, typer.Option(help="The first episode's seed.")] = 0,
    fields: options.Fields = None,
    config: options.Config = None,
    stopper_speed: Annotated[
        float | None, typer.Option(help="follower-stopper's m/s. [default: tuned to the ring]")
    ] = None,
    out: Annotated[Path, typer.Option(help="The space-time diagrams.")] = Path("sumo.png"),
    json: Annotated[bool, typer.Option("--json", help="Print only JSON.")] = False,
) -> None:
    """Run PaceCar policies (by default pretrained) on a ring in SUMO, beside none.

    Policies also include none, the all-human ring, and follower-stopper.
    `traffic-gym list SumoRing` shows the fields.
    """
    from traffic_gym import sumo
    from traffic_gym.evaluation.results import summary
    from traffic_gym.plots.canvas import png_bytes
    from traffic_gym.plots.diagram import comparison
    from traffic_gym.sumo.scoring import NONE, STOPPER

    choose("--out ending", out.suffix, [".png"])
    request, named = (
        options.Request(config, fields),
        options.distinct_policies(policy or ["pretrained"]),
    )
    if named.setdefault(NONE, NONE).lower() != NONE:
        raise InputError("--policy: none is the all-human ring's name. Choose another.")
    with request.naming_file():
        ring = sumo.SumoConfig.parse(request.fields)
    policies: dict[str, Any] = {NONE: NONE, **named}
    stoppers = [name for name, source in named.items() if source.lower() == STOPPER]
    if stopper_speed is not None and not stoppers:
        raise InputError("--stopper-speed needs --policy follower-stopper.")
    files.prepare_folder(out.parent)
    results: dict[str, Any] = {}
    traces, pictured = {}, {**request.fields, "seconds": min(ring.seconds, _PICTURED_SECONDS)}
    with redirect_stdout(sys.stderr), request.naming_file(), progress_bar("SUMO") as update:
        if stoppers:
            speed = sumo.tune_stopper(**request.fields) if stopper_speed is None else stopper_speed
            policies |= dict.fromkeys(stoppers, sumo.FollowerStopper(speed))
        for name, one in policies.items():
            update(len(results), len(policies), name)
            result = sumo.evaluate(one, episodes, seed, **request.fields)
            results[name], traces[name] = (
                replace(result, config=ring),
                sumo.record(one, seed, **pictured),
            )
    files.write_files({out: png_bytes(comparison(traces, "si"))}, essential=False)
    if json:
        print(files.json_text(summary(results)), end="")
    else:
        print_comparison(results)
        print("flow is in cars an hour, mean_speed in m/s, and fuel and co2 in g/km.")
    if stoppers:
        how = "tuned to this ring, on other drivers" if stopper_speed is None else "as given"
        print(f"{STOPPER} wishes {speed:g} m/s, {how}.", file=sys.stderr if json else None)
    print(f"The diagrams are in {out}", file=sys.stderr if json else None)
