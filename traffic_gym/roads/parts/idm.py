"""The Intelligent Driver Model (IDM) and MOBIL, in SI units and in their arguments' precision."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from traffic_gym.core.errors import refused, unknown
from traffic_gym.engine.compiler.jit import f32, inlined

# The allowed IDM parameters, under SUMO's names.
RANGES = {
    "accel": (0.05, 10),
    "decel": (0.05, 10),
    "tau": (0.05, 10),
    "minGap": (0.05, 50),
    "startupDelay": (0, 60),
}

# The CIRCLES project's IDM, which is the preset `circles`.
CIRCLES = {"accel": 1.3, "decel": 2.0, "tau": 1.0, "minGap": 2.0}


@inlined
def idm_share(
    speed: float,
    ahead: float,
    gap: float,
    inverse_v0: float,
    min_gap: float,
    tau: float,
    braking: float,
) -> float:
    """Return the IDM's acceleration as a multiple of `accel`: 1 - (v / v0)^4 - (s* / gap)^2.

    The desired gap is s* = min_gap + max(0, v tau + v (v - ahead) braking), where `ahead` is the
    speed ahead and `braking` is 1 / (2 sqrt(accel decel)). `gap` must be > 0.
    The result is at most 1, and far below 0 when the driver brakes hard.
    """
    desired_gap = min_gap + max(speed * (tau + (speed - ahead) * braking), f32(0))
    free, gap_ratio = (speed * inverse_v0) * (speed * inverse_v0), desired_gap / gap
    return f32(1) - free * free - gap_ratio * gap_ratio


@inlined
def mobil_gain(
    own: float, own_before: float, theirs: float, theirs_before: float, politeness: float
) -> float:
    """Return MOBIL's incentive from the accelerations of a car and its new (not old) follower."""
    return own - own_before + politeness * (theirs - theirs_before)


def steady_speed(gap: float, min_gap: float, tau: float, top: float, free: bool = True) -> float:
    """Return the IDM's equilibrium speed at this gap, for the desired speed `top`.

    If `free` is False, the free-road term (v / top)^4 is left out, and `top` only caps the speed.
    """
    speed = np.linspace(0, top, 100_001)
    gap_ratio = (min_gap + speed * tau) / gap
    return float(speed[free * (speed / top) ** 4 + gap_ratio**2 <= 1].max(initial=0))


def check_drivers(table: Mapping[str, Any], known: Collection[str], advice: str = "") -> None:
    """Refuse a `drivers` table with an unknown name, or a value outside its range."""
    for name, value in table.items():
        if name not in known:
            raise refused("drivers", f"{unknown('IDM parameter', name, known)} {advice}".strip())
        low, high = RANGES[name]
        if type(value) not in (int, float) or not low <= value <= high:
            raise refused("drivers", f"{name} is {value!r}. Use a number from {low:g} to {high:g}.")
