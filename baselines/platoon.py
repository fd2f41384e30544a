"""Chandler-type following (Shimizu et al.), and an expert that also minds its gap."""

from functools import partial

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.task.view import Rule, View
from traffic_gym.roads.platoon.kernel import DECELERATION
from traffic_gym.roads.platoon.rules import ACCELERATION, FREE_GAP, KMH_PER_MS, PAPER_GAINS
from traffic_gym.roads.platoon.task import PlatoonTask

_EXPERT_GAINS = (0.03, 0.03, 0.03, 0.08)
_EXPERT_GAP, _EXPERT_GAP_GAIN = 30, 0.015


def rules(task: PlatoonTask) -> dict[str, Rule]:
    named = {f"chandler-{m}": partial(_chandler, gains=gains) for m, gains in PAPER_GAINS.items()}
    return {"published": named["chandler-4"], "expert": expert, **named}


def _pull(view: View, gains: tuple[float, ...]) -> Array:
    leads = [view.measure(f"ahead{k + 1}_speed_difference") for k in range(len(gains))]
    return np.tensordot(gains, leads, axes=1) / KMH_PER_MS


def _as_action(acceleration: Array) -> Array:
    return np.clip(acceleration / np.where(acceleration > 0, ACCELERATION, DECELERATION), -1, 1)


def _chandler(view: View, gains: tuple[float, ...]) -> Array:
    return _as_action(np.where(view["gap"] >= FREE_GAP, ACCELERATION, _pull(view, gains)))


def expert(view: View) -> Array:
    return _as_action(_pull(view, _EXPERT_GAINS) + _EXPERT_GAP_GAIN * (view["gap"] - _EXPERT_GAP))
