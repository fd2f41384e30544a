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
_CONVOY_FOOTNOTE = (
    "flow is in veh/h per lane. fuel is our model on SUMO's trajectories, and sumo_fuel "
    "SUMO's own, both in g/km."
)


def command(
    policy: options.Policies = None,
    task: Annotated[
        str | None,
        typer.Option(help="A task in metres, or its variant. [default: a run's own, or PaceCar]"),
    ] = None,
    episodes: options.Episodes = 5,
    seed: Annotated[int, typer.Option(help="The first episode's seed.")] = 0,
    fields: options.Fields = None,
    config: options.Config = None,
    stopper_speed: Annotated[
        float | None,
        typer.Option(
            help="A constant m/s for follower-stopper. [default: a schedule tuned to the ring]"
        ),
    ] = None,
    out: Annotated[
        Path, typer.Option("--out", "--picture", help="The diagrams: .png, .pdf or .svg.")
    ] = Path("sumo.png"),
    frame: options.Frame = None,
    json: Annotated[bool, typer.Option("--json", help="Print only JSON.")] = False,
) -> None:
    """Run policies (by default pretrained) in SUMO, beside none.

    Policies also include none, the all-human road, and follower-stopper. `traffic-gym list
    SumoRing` shows a ring's fields. Convoy and Freeway keep their own.
    """
    from traffic_gym.engine.factory.tasks import with_fields
    from traffic_gym.evaluation.results import summary
    from traffic_gym.plots.canvas import picture_bytes
    from traffic_gym.plots.diagram import check_frame, comparison
    from traffic_gym.sumo.resolve import NONE, choose_road
    from traffic_gym.sumo.ring.stopper import FollowerStopper
    from traffic_gym.sumo.ring.stopper_tuner import is_ring, tuned_stopper
    from traffic_gym.sumo.scores import evaluate_on, needs_tuning, record_on
    from traffic_gym.sumo.session import libsumo

    choose("--out ending", out.suffix, options.PICTURES)
    request = options.Request(config, fields)
    named = options.distinct_policies(policy or ["pretrained"])
    if named.setdefault(NONE, NONE).lower() != NONE:
        raise InputError("--policy: none is the all-human road's name. Choose another.")
    with request.blaming_file():
        road, substitute = choose_road(task, request.fields, named.values())
    policies: dict[str, Any] = {NONE: NONE, **named}
    stoppers = [name for name, source in named.items() if needs_tuning(source, road)]
    if stopper_speed is not None and not stoppers:
        raise InputError("--stopper-speed needs --policy follower-stopper, on a ring.")
    check_frame(road.scenery, frame)
    libsumo()
    files.prepare_folder(out.parent)
    results: dict[str, Any] = {}
    traces, notes = {}, [f"This is {substitute}."] if substitute else []
    shortened = {"seconds": min(road.config.seconds, _PICTURED_SECONDS)}
    pictured = with_fields(road, shortened if is_ring(road) else {})
    with redirect_stdout(sys.stderr), request.blaming_file(), progress_bar("SUMO") as update:
        if stoppers:
            is_given = stopper_speed is not None
            stopper = FollowerStopper(stopper_speed) if is_given else tuned_stopper(road)
            policies |= dict.fromkeys(stoppers, stopper)
            tuned = f"tuned to this ring by {stopper.found_by}, on other drivers"
            how = "as given" if is_given else tuned
            notes.append(f"follower-stopper's desired speed is {stopper}, {how}.")
        for name, one in policies.items():
            update(len(results), len(policies), name)
            results[name] = replace(evaluate_on(road, one, episodes, seed), config=road.config)
            trace = record_on(pictured, one, seed)
            traces[name] = getattr(trace, "in_metres", trace)
    picture = picture_bytes(comparison(traces, "si", frame), out.suffix)
    files.write_files({out: picture}, essential=False)
    if json:
        print(files.json_text(summary(results)), end="")
    else:
        print_comparison(results, road)
        print(_ring_footnote(road.config) if is_ring(road) else _CONVOY_FOOTNOTE)
    print(*notes, f"The diagrams are in {out}", sep="\n", file=sys.stderr if json else None)


def _ring_footnote(config: Any) -> str:
    ring = f"{config.cars} cars on {config.length:g} m, at up to {config.top_speed:g} m/s"
    task = getattr(config, "task", "PaceCar")
    return (
        "flow is in veh/h, mean_speed in m/s, and fuel and co2 in g/km.\n"
        f"The ring has {ring}, with the drivers {config.drivers}.\n"
        f"Policies drive it as {task}, and return sums {task}'s reward."
    )
