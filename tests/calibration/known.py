"""Drivers whose values are known, as a file and as pairs from the road itself."""

import json
from functools import cache

import numpy as np

from traffic_gym import record

NAMES = "accel", "decel", "tau", "minGap"
KNOWN = (0.9, 1.4, 1.7, 3.5), (2.2, 3.6, 0.8, 1.2), (1.5, 2.5, 1.2, 6.0)
TIMES = np.arange(0, 61.0)
STOP_AND_GO = TIMES, np.maximum(9 + 11 * np.cos(TIMES / 6), 0)


def drivers_file(folder, drivers=KNOWN):
    listed = [dict(zip(NAMES, driver, strict=True)) for driver in drivers]
    (path := folder / "drivers.json").write_text(json.dumps({"format": 1, "drivers": listed}))
    return path


@cache
def pair_of(driver, step=0.1):
    fields = {"cars": 1, "controlled": 1, "spread": 0, "step_seconds": step, "drive": STOP_AND_GO}
    trace = record("Convoy-v1", "none", drivers=dict(zip(NAMES, driver, strict=True)), **fields)
    (ahead, own), (leader_speed, speed) = trace.position.T, trace.speed.T.astype(float)
    times = np.round(step * np.arange(len(own)), 6)
    return {"time": times, "speed": speed, "leader_speed": leader_speed, "gap": ahead - 5 - own}


def found_in(fit):
    return np.transpose([fit.drivers[name] for name in NAMES])
