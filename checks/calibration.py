"""The results of docs/calibration.md: `DRIVES=FOLDER python -m checks.calibration [PART]...`.

The folder holds `ngsim-i80-pairs/`, `jiang-pairs/` and `i24-waves/`, which that page names.
"""

import os
import platform
import tempfile
import time
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import traffic_gym
from checks.drives import among
from checks.stored import Part, Rows, Table, run_parts, save_picture
from traffic_gym import Calibration
from traffic_gym.core.arrays import Array
from traffic_gym.roads.convoy.state import CAR
from traffic_gym.storage.tables import columns_csv

_DATA = Path(os.environ.get("DRIVES", "drives"))
_JIANG = "time", "leader_position", "position", "leader_speed", "speed", "leader_length"
_SETS: dict[str, tuple[str, dict[str, Any]]] = {
    "NGSIM": ("ngsim-i80-pairs", {"units": "ft/s"}),
    "Jiang": ("jiang-pairs", {"units": "m/s", "rate": 10} | {n: k for k, n in enumerate(_JIANG)}),
}
_STEP = 0.1


@cache
def _fitted(name: str) -> Calibration:
    folder, layout = _SETS[name]
    return traffic_gym.calibrate(_DATA / folder, **layout)


def fits() -> Table:
    table: Table = [("Pairs", "`accel`", "`decel`", "`tau`", "`minGap`", "Gap error", "Held out")]
    for name in _SETS:
        fit = _fitted(name)
        values = (f"{np.median(own):.2f}" for own in fit.drivers.values())
        errors = (
            f"{np.median(getattr(fit, one)):.0%} ({np.median(getattr(fit, f'default_{one}')):.0%})"
            for one in ("gap_error", "held_out_error")
        )
        table.append((f"{name}, {len(fit.pairs)}", *values, *errors))
    return table


def savings(task: str, **options: Any) -> Rows:
    """By population of drivers and policy."""
    drivers = {"`varied`": "varied", "`circles`": "circles"}
    with tempfile.TemporaryDirectory() as folder:  # Drivers fitted to others' data are not kept.
        for name in _SETS:
            _fitted(name).save(file := f"{folder}/{name}.json")
            drivers[f"fitted to {name}"] = file
        return {label: among(task, drivers=own, **options) for label, own in drivers.items()}


def _synthetic_pairs(episodes: int, cars: int) -> Iterator[dict[str, Array]]:
    """A minute each. The drivers react 0.8 s late, so no IDM reproduces them exactly."""
    random = np.random.default_rng(0)
    fields: dict[str, Any] = {"cars": cars, "controlled": "all", "sensor_delay": 8}
    fields |= {"seconds": 60, "step_seconds": _STEP}
    for seed in range(episodes):
        drivers = {"accel": random.uniform(0.6, 2), "tau": random.uniform(1, 2.2)}
        trace = traffic_gym.record("Convoy-v1", "published", seed, drivers=drivers, **fields)
        gaps, speeds = -np.diff(trace.position).T - CAR, trace.speed.T
        for gap, leader_speed, speed in zip(gaps, speeds, speeds[1:], strict=False):
            times = _STEP * np.arange(len(gap))
            yield {"time": times, "speed": speed, "leader_speed": leader_speed, "gap": gap}


def speed() -> Table:
    with tempfile.TemporaryDirectory() as folder:
        for number, columns in enumerate(_synthetic_pairs(50, 8)):
            Path(folder, f"{number}.csv").write_text(columns_csv(columns))
        traffic_gym.calibrate(Path(folder, "0.csv"), units="m/s")  # It may have to compile.
        start = time.process_time()
        fit = traffic_gym.calibrate(folder, units="m/s")
        seconds = time.process_time() - start
    heading = "Synthetic pairs of a minute", "CPU seconds to read and fit", "Machine"
    return [heading, (str(len(fit.pairs)), f"{seconds:.1f}", f"One {platform.machine()} core")]


def picture() -> None:
    fit = traffic_gym.calibrate(list(_synthetic_pairs(60, 1)), units="m/s")
    save_picture("calibration", fit.figure())


if __name__ == "__main__":
    parts: dict[str, Part] = {f"calibration-{one.__name__}": one for one in (fits, speed, picture)}
    parts |= {f"{t.lower()}-drivers": partial(savings, t) for t in ("Convoy-v1", "Freeway-v1")}
    # The planner takes a hundred times as long as an agent, so it has a part of its own.
    parts["convoy-v1-foresight"] = partial(
        savings, "Convoy-v1", policies=["connected", "foresight"]
    )
    run_parts("checks.calibration", parts)
