"""The Intelligent Driver Model and MOBIL, in SI units. They keep their arguments' precision."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from traffic_gym.core.errors import refused, unknown
from traffic_gym.engine.compiler.jit import f32, inlined

# Under SUMO's names.
RANGES = {
    "accel": (0.05, 10),
    "decel": (0.05, 10),
    "tau": (0.05, 10),
    "minGap": (0.05, 50),
    "startupDelay": (0, 60),
}

# The IDM values of the preset `circles`, under SUMO's names.
CIRCLES = {"accel": 1.3, "decel": 2.0, "tau": 1.0, "minGap": 2.0}


@inlined
def idm_share(
    speed: float,
    ahead: float,
    gap: float,
    over_top: float,
    min_gap: float,
    tau: float,
    braking: float,
) -> float:
    """A driver's acceleration as a share of its `accel`, behind a vehicle at the speed `ahead`.

    `gap` must be above 0. `over_top` is 1 over the desired speed, and `braking` is
    1 / (2 sqrt(accel decel)).
    """
    need = min_gap + max(speed * (tau + (speed - ahead) * braking), f32(0))
    free, crowded = (speed * over_top) * (speed * over_top), need / gap
    return f32(1) - free * free - crowded * crowded


@inlined
def mobil_gain(
    own: float, own_before: float, theirs: float, theirs_before: float, politeness: float
) -> float:
    """What a lane change gains in acceleration, for a car and for its new follower."""
    return own - own_before + politeness * (theirs - theirs_before)


def steady_speed(gap: float, min_gap: float, tau: float, top: float, free: bool = True) -> float:
    """At which a driver keeps this gap. Without `free`, its desired speed is only a limit."""
    speed = np.linspace(0, top, 100_001)
    crowded = (min_gap + speed * tau) / gap
    return float(speed[free * (speed / top) ** 4 + crowded**2 <= 1].max(initial=0))


def check_drivers(table: Mapping[str, Any], known: Collection[str], advice: str = "") -> None:
    """Each entry of a table of `drivers` must be a number within its range."""
    for name, value in table.items():
        if name not in known:
            raise refused("drivers", f"{unknown('IDM parameter', name, known)} {advice}".strip())
        low, high = RANGES[name]
        if type(value) not in (int, float) or not low <= value <= high:
            raise refused("drivers", f"{name} is {value!r}. Use a number from {low:g} to {high:g}.")
