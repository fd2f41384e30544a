"""The tables of docs/sumo.md: `python -m checks.sumo_rings [PART]...`."""

import argparse
import io
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

import traffic_gym
from traffic_gym import sumo
from traffic_gym.core.arrays import Array
from traffic_gym.evaluation.results import Evaluation
from traffic_gym.plots.canvas import png_bytes
from traffic_gym.plots.diagram import comparison
from traffic_gym.storage.tables import markdown_table
from traffic_gym.sumo.ring.making import choose_ring
from traffic_gym.sumo.ring.search import best_schedule
from traffic_gym.sumo.ring.tuning import ON_THE_IDM, on_the_idm

RINGS: dict[str, dict[str, Any]] = {
    f"{drivers}, {cars} cars, {top} m/s": {"drivers": drivers, "cars": cars, "top_speed": top}
    for drivers, cars, top in [
        ("sluggish", 30, 18.75),
        ("sluggish", 36, 15),
        ("sluggish", 44, 12.5),
        ("late", 44, 12.5),
        ("late", 50, 12.5),
        ("late", 36, 15),
        ("krauss", 44, 12.5),
    ]
}
JAMMED, SMALL = list(RINGS)[:5], "SmallRing"
RINGS[SMALL] = {"task": SMALL}
PICTURE = Path(__file__).parents[1] / "docs" / "pictures" / "sumo.png"
Column = Callable[[str], Evaluation]


def config_of(name: str) -> Any:
    fields = dict(RINGS[name])
    return choose_ring(fields.pop("task", None), fields).ring.config


def fields_of(name: str, task: str) -> dict[str, Any]:
    """One of the rings, for a policy of `task`."""
    return {**config_of(name).model_dump(exclude={"levels", "broadcast"}), "task": task}


def uniform_flow(config: Any) -> float:
    """Cars an hour if identical drivers were evenly spaced, where none speeds up or slows down."""
    idm, gap = config.idm, config.length / config.cars - config.car_metres
    speed = np.linspace(0, config.top_speed, 100_001)
    need = idm["minGap"] + speed * idm["tau"]
    free = (speed / config.top_speed) ** 4 if config.is_modelled else 0
    return 3600 * speed[free + (need / gap) ** 2 <= 1].max() * config.cars / config.length


@cache
def tuned(name: str, seed: int = 0) -> sumo.FollowerStopper:
    return sumo.tune_schedule(seed=seed, **RINGS[name])


@cache
def schedule_for_all() -> list[float]:
    """The best for the mean share of the limit on the jammed rings. Speeds are shares too."""
    rings = [(config, on_the_idm(config, 0)) for config in map(config_of, JAMMED)]

    def shares(schedules: Array, episodes: range) -> Array:
        each = [
            flows(schedules * [c.top_speed, c.top_speed, 1, 1], episodes) / uniform_flow(c)
            for c, flows in rings
        ]
        return np.mean(each, axis=0)

    return best_schedule(shares, ON_THE_IDM, 1, rings[0][0].seconds, 0).round(3).tolist()


def one_for_all(name: str) -> Evaluation:
    (speed, to, after, over), top = schedule_for_all(), config_of(name).top_speed
    stopper = sumo.FollowerStopper(speed * top, to=to * top, after=after, over=over)
    return sumo.evaluate(stopper, **RINGS[name])


@cache
def none(name: str) -> Evaluation:
    return sumo.evaluate("none", **RINGS[name])


def pace_cars(policy: str) -> Column:
    return lambda name: sumo.evaluate(policy, **fields_of(name, "PaceCar"))


def print_tables(columns: dict[str, Column]) -> None:
    """Flow and fuel over five episodes, each with the half-width of its 95% interval."""
    columns = {"none": none, **columns}
    results = {name: [column(name) for column in columns.values()] for name in RINGS}
    limits = {name: uniform_flow(config_of(name)) for name in RINGS}

    def cells(name: str, metric: str) -> list[str]:
        found = (result[metric] for result in results[name])
        return [f"{one.mean:.0f} ± {one.high - one.mean:.0f}" for one in found]

    flows = [[name, *cells(name, "flow"), f"{limits[name]:.0f}"] for name in RINGS]
    shares = np.array([[r["flow"].mean / limits[name] for r in results[name]] for name in JAMMED])
    for label, row in (("mean", shares.mean(axis=0)), ("lowest", shares.min(axis=0))):
        summary = [f"Those five: {label} share of the limit", *(f"{s:.1%}" for s in row), ""]
        flows.insert(len(flows) - len(RINGS) + len(JAMMED), summary)
    print(markdown_table(["Flow, cars an hour", *columns, "The limit"], flows))
    print(markdown_table(["Fuel, g/km", *columns], [[n, *cells(n, "fuel")] for n in RINGS]))
    collisions = sum(r.samples["collisions"].sum() for row in results.values() for r in row)
    print(f"Collisions: {collisions:g}\n", flush=True)


def pace_car() -> None:
    print_tables({f"PaceCar's {name}": pace_cars(name) for name in ("expert", "pretrained")})


def agents() -> None:
    """RingRoad's `pretrained` on the seven rings, and SmallRing's on its own."""

    def own(name: str) -> Evaluation:
        return sumo.evaluate("pretrained", **fields_of(name, RINGS[name].get("task", "RingRoad")))

    print_tables({"RingRoad's or SmallRing's pretrained": own})


def stopper() -> None:
    print_tables(
        {
            "FollowerStopper, tuned for the ring": lambda n: sumo.evaluate(tuned(n), **RINGS[n]),
            "FollowerStopper, one schedule": one_for_all,
        }
    )
    rows = [[name, str(tuned(name)), tuned(name).found_by] for name in RINGS]
    print(markdown_table(["Ring", "Schedule", "From"], rows))
    speed, to, after, over = schedule_for_all()
    print(f"For all: {speed} of the top speed for {after:.0f} s, then to {to} over {over:.0f} s\n")


def tuning_seeds() -> None:
    rows = [
        [
            name,
            *(f"{sumo.evaluate(tuned(name, s), **RINGS[name])['flow'].mean:.0f}" for s in range(3)),
        ]
        for name in [*JAMMED, SMALL]
    ]
    print(markdown_table(["Flow, cars an hour", *(f"Tuning seed {s}" for s in range(3))], rows))


def drawn_idm_ring(random: np.random.Generator, late: bool, least_density: float) -> dict[str, Any]:
    length = round(random.uniform(525, 975))
    drivers = {"accel": random.uniform(0.4, 0.8) + 0.4 * late, "tau": random.uniform(0.9, 1.3)}
    return {
        "drivers": {**drivers, "startupDelay": random.uniform(1, 2.5) * late},
        "length": length,
        "cars": round(length * random.uniform(least_density, 0.072)),
        "top_speed": random.uniform(11, 20),
    }


def model() -> None:
    """RingRoad's IDM against SUMO's, without control and with identical drivers, on drawn rings."""
    random, rows, errors = np.random.default_rng(0), [], []
    for number in range(20):
        ring = drawn_idm_ring(random, late=bool(number % 2), least_density=0.036)
        ring["spread"] = 0
        ours = traffic_gym.evaluate("RingRoad", None, 1, controlled=0, **ring)["flow"].mean
        theirs = sumo.evaluate("none", 1, task="RingRoad", **ring)["flow"].mean
        errors.append(ours / theirs - 1)
        rows.append([str(ring), f"{ours:.0f}", f"{theirs:.0f}", f"{errors[-1]:+.2%}"])
    print(markdown_table(["Ring", "Flow here", "In SUMO", "Difference"], rows))
    print(f"Within 2%: {(np.abs(errors) <= 0.02).sum()} of {len(errors)}. The target is 18.\n")


def picture() -> None:
    name = JAMMED[3]
    ring: dict[str, Any] = {**RINGS[name], "seconds": 600}
    panels: dict[str, Any] = {
        "none": "none",
        "FollowerStopper, tuned for this ring": tuned(name),
        "PaceCar's pretrained": "pretrained",
    }
    traces: dict[str, Any] = {title: sumo.record(one, **ring) for title, one in panels.items()}
    traces = {title: trace.in_metres for title, trace in traces.items()}
    ring = {**fields_of(name, "RingRoad"), "seconds": 600}
    traces["RingRoad's pretrained"] = sumo.record("pretrained", **ring)
    drawn = Image.open(io.BytesIO(png_bytes(comparison(traces, "si"))))
    drawn.convert("RGB").quantize(256).save(PICTURE, optimize=True)  # A third of the size.


def main() -> None:
    parts = {f.__name__: f for f in (model, pace_car, agents, stopper, tuning_seeds, picture)}
    parser = argparse.ArgumentParser(prog="python -m checks.sumo_rings", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    asked = parser.parse_args().parts or list(parts)
    if unknown := set(asked) - set(parts):
        parser.error(f"there is no part {min(unknown)}. Use {', '.join(parts)}.")
    for name in asked:
        parts[name]()


if __name__ == "__main__":
    main()
