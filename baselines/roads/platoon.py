"""Chandler-type following (Shimizu et al.), and an expert that also minds its gap."""

from functools import partial

import numpy as np

from traffic_gym.baselines.roads.ceiling import Ceiling
from traffic_gym.baselines.tunable import tunable
from traffic_gym.core.arrays import Array
from traffic_gym.engine.task.view import Rule, View
from traffic_gym.roads.platoon.kernel import DECELERATION
from traffic_gym.roads.platoon.rules import ACCELERATION, FREE_GAP, KMH_PER_MS, PAPER_GAINS
from traffic_gym.roads.platoon.task import PlatoonTask


def rules(task: PlatoonTask) -> dict[str, Rule]:
    named = {f"chandler-{m}": partial(_chandler, gains=gains) for m, gains in PAPER_GAINS.items()}
    return {"published": named["chandler-4"], "expert": _expert, "tuned": _soft_spring, **named}


def _speed_diff(view: View, leader: int) -> Array:
    return view.measure(f"ahead{leader}_speed_difference")


def _as_action(acceleration: Array) -> Array:
    return np.clip(acceleration / np.where(acceleration > 0, ACCELERATION, DECELERATION), -1, 1)


def _chandler(view: View, gains: tuple[float, ...]) -> Array:
    differences = [_speed_diff(view, k + 1) for k in range(len(gains))]
    following = np.tensordot(gains, differences, axes=1) / KMH_PER_MS  # Eq. 2.
    return _as_action(np.where(view["gap"] >= FREE_GAP, ACCELERATION, following))  # Section 5.3.2.


@tunable(
    first=(0, 0.1, 0.03),  # The gain on the speed difference to the first leader, and so on.
    second=(0, 0.1, 0.03),
    third=(0, 0.1, 0.03),
    fourth=(0, 0.2, 0.08),
    spring=(0, 0.03, 0.015),  # The gain on the gap error.
    gap=(10, 50, 30),  # The target gap, in cells.
)
def _expert(
    view: View, first: Array, second: Array, third: Array, fourth: Array, spring: Array, gap: Array
) -> Array:
    gains = first, second, third, fourth
    acceleration = (
        sum(gain * _speed_diff(view, k) for k, gain in enumerate(gains, start=1)) / KMH_PER_MS
    )
    return _as_action(acceleration + spring * (view["gap"] - gap))


@tunable(
    near=(-0.03, 0.08),  # The gain on the speed difference to the first leader.
    far=(-0.03, 0.08),  # The same for the fourth leader.
    spring=(0, 0.01),
    gap=(20, 50),
    cruise=(55, 80),  # The cruising speed, in km/h.
    hold=(0, 0.08),  # The gain on the error from that speed.
    closest=(5, 25),  # The gap below which the car brakes.
    brake=(0, 0.1),  # The deceleration per cell of gap below `closest`.
)
def _soft_spring(
    view: View,
    near: Array,
    far: Array,
    spring: Array,
    gap: Array,
    cruise: Array,
    hold: Array,
    closest: Array,
    brake: Array,
) -> Array:
    """Keep near a cruising speed, and let the gap take up the waves until it gets short."""
    following = near * _speed_diff(view, 1) + far * _speed_diff(view, 4)
    acceleration = following + hold * (cruise - view.measure("speed"))
    braking = brake * np.maximum(closest - view["gap"], 0)
    return _as_action(acceleration / KMH_PER_MS + spring * (view["gap"] - gap) - braking)


def ceiling(task: PlatoonTask) -> Ceiling:
    return Ceiling(0, "no car accelerates, and no gap has a cost")
