"""The agents for real cars: `DRIVES=FOLDER python -m checks.real_cars [PART]...`.

They must meet conditions of safety, comfort and flow, which come before their saving of fuel. The
folder is that of `checks.drives`. The least TTC is a mean over episodes, on the median drive. The
string gain and the gap in a stop are those of the car right behind the leader.
"""

from functools import partial
from typing import Any

import numpy as np

import traffic_gym
from checks.drives import REAL_CAR, evaluate_safety, needs, summed_up
from checks.stored import Rows, run_parts
from traffic_gym import sumo
from traffic_gym.core.arrays import Array

AGENTS = {"Convoy-v1": ["v2x", "robust"], "Freeway-v1": ["v2x"]}
SPEEDS = (5, 10, 15, 20, 25, 30, 35)  # Of a steady leader, in m/s.
POOR_SENSORS = {"sensor_noise": 0.05, "sensor_delay": 5}  # The delay is 0.5 s.
_EPISODES, _IN_SUMO = 64, 1  # For each drive.
_FIRST_SEED = 10_000  # Past those at which the recipes were compared.
_BRAKING = 8.0  # m/s^2, of a leader that stops.
_MEASURED_STEPS = 600


def _gaps(task: str, agent: str, times: Array, speeds: Array, **fields: Any) -> Array:
    """Return the controlled cars' gaps behind a drive, as (step, car)."""
    road: dict[str, Any] = {**REAL_CAR, **needs(agent), "drive": (times, speeds), "trucks": 0}
    road |= {"lane_lag": 0} if task.startswith("Freeway") else {}
    trace = traffic_gym.record(task, agent, **(road | fields))
    return trace.table()["gap"].reshape(trace.id.shape)[:, trace.controlled[0]]


def time_gap(task: str, agent: str, speed: float, seconds: int = 600, **fields: Any) -> float:
    """Return the longest time gap at which a controlled car settles behind a steady leader."""
    times = np.arange(0, seconds + 1, 4.0)
    gaps = _gaps(task, agent, times, np.full_like(times, speed), **fields)
    return float(gaps[-_MEASURED_STEPS:].mean(axis=0).max() / speed)


def gap_in_a_stop(task: str, agent: str, speed: float, seconds: int = 600, **fields: Any) -> float:
    """Return a car's least gap when its leader stops after `seconds`. A collision leaves 0.1 m."""
    times = np.union1d(np.arange(0, seconds + 21, 4.0), [seconds, seconds + speed / _BRAKING])
    speeds = np.clip(speed - _BRAKING * (times - seconds), 0, speed)
    fields |= {"cars": 2, "controlled": 1} | ({"lanes": 1} if task.startswith("Freeway") else {})
    return float(_gaps(task, agent, times, speeds, **fields).min())


def following(task: str) -> Rows:
    """Behind steady leaders: the worst values over their speeds."""
    rows: Rows = {}
    for agent in AGENTS[task]:
        stop = partial(gap_in_a_stop, task, agent)
        response = traffic_gym.string_gain(task, agent, SPEEDS, **REAL_CAR, **needs(agent))
        rows[agent] = {
            "least gap": min(map(stop, SPEEDS)),
            "least gap, longest lag": min(stop(speed, actuator_lag=0.6) for speed in SPEEDS),
            "time gap": max(time_gap(task, agent, speed) for speed in SPEEDS),
            "string gain": response.gain.max(),
        }
    return rows


def behind(task: str, kind: str, *others: str, **fields: Any) -> Rows:
    play, policies = partial(evaluate_safety, task), [*others, *AGENTS[task]]
    return summed_up(play, _EPISODES, policies, kind, _FIRST_SEED, **REAL_CAR, **fields)


def in_sumo(task: str) -> Rows:
    """The same episodes in SUMO and here. With `circles` drivers, a few of them are enough."""
    plays = {"SUMO": partial(sumo.evaluate, task=task), "here": partial(evaluate_safety, task)}
    fields: dict[str, Any] = REAL_CAR | {"drivers": "circles"}
    return {name: summed_up(play, _IN_SUMO, AGENTS[task], **fields) for name, play in plays.items()}


if __name__ == "__main__":
    parts: dict[str, Any] = {}
    for task in AGENTS:
        own = {
            "following": partial(following, task),
            "waves": partial(behind, task, "i24-waves"),
            "calm": partial(behind, task, "i24-calm"),
            "sumo": partial(in_sumo, task),
        }
        parts |= {f"{task.lower()}-real-{name}": part for name, part in own.items()}
    noisy = partial(behind, "Convoy-v1", "i24-waves", "pretrained", **POOR_SENSORS)
    run_parts("checks.real_cars", parts | {"convoy-v1-real-noisy": noisy})
