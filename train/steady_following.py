"""Trials of steady following, which `gradient` trains a policy to pass.

The reward asks neither for string stability nor for a usual time gap, and a policy saves fuel by
giving up both. So each update also measures them, behind leaders at random steady speeds.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.factory.tasks import with_fields
from traffic_gym.engine.task.config import without_disturbances
from traffic_gym.engine.task.task import Task
from traffic_gym.evaluation.string_stability import AMPLITUDE
from traffic_gym.roads.convoy.config import ConvoyV1Config
from traffic_gym.roads.convoy.gradient.forward import GAPS, SPEEDS
from traffic_gym.roads.convoy.gradient.penalties import Penalties
from traffic_gym.roads.convoy.gradient.rollout import DifferentiableRollout, Layers

_SPEEDS = 4.0, 36.0  # The range of the leader's mean speed, in m/s.
_PERIODS = 10.0, 400.0  # The range of its period, in seconds.
_SETTLING_SECONDS, _MEASURED_SECONDS = 320.0, 160.0
_SINES = 4  # The trials of the string gain in an update.
# A trial fails completely if its gain passes 1, or its time gap a limit, by this share.
_GAIN_TOLERANCE, _GAP_TOLERANCE = 0.015, 0.2


class Trial(NamedTuple):
    """One episode behind a leader whose speed is a sine, or a constant."""

    road: Task[Any]
    speed: float  # The leader's mean.
    period: float  # In seconds. It is infinite for a constant speed.
    seed: int


def draw_trials(road: Task[Any], random: np.random.Generator, seed: int) -> list[Trial]:
    """Return trials of one car behind sines, and one of all of `road`'s behind a constant speed."""
    step, trials = road.config.step_seconds, []
    plain = without_disturbances(road.config) | road.fields_behind_a_leader({})
    plain |= {"calm": False} if isinstance(road.config, ConvoyV1Config) else {}
    periods = _PERIODS[0] * (_PERIODS[1] / _PERIODS[0]) ** random.random(_SINES)
    for index, period in enumerate([*periods, math.inf]):
        speed, fields = random.uniform(*_SPEEDS), dict(plain)
        seconds = _SETTLING_SECONDS + _MEASURED_SECONDS
        if period < math.inf:
            seconds = _SETTLING_SECONDS + math.ceil(_MEASURED_SECONDS / period) * period
        else:  # With V2X, a car's gap can depend on its place in the lane.
            fields |= {"cars": road.config.cars, "controlled": road.config.controlled}
        between_samples = np.clip(period / 48, 0.5, 4)  # More samples would be slow to check.
        times = np.arange(0, seconds + step + between_samples, between_samples)
        drive = times, speed + AMPLITUDE * np.sin(2 * np.pi * times / period)
        behind = with_fields(road, fields | {"drive": drive, "horizon": round(seconds / step)})
        trials.append(Trial(behind, speed, period, seed + index))
    return trials


def failure_of(
    trial: Trial, layers: Layers, means: tuple[Array, Array], time_gaps: tuple[float, float]
) -> tuple[float, Layers]:
    """Return how badly a network fails, from 0 to 1, and the gradients of that by its layers."""
    batch, rollout = Batch(trial.road, 1), DifferentiableRollout(trial.road, layers, means)
    batch.reset(trial.seed)
    rollout.run(batch.roads.state, 0)
    step, played = trial.road.config.step_seconds, rollout.trajectories.astype(float)
    settled, d_played = round(_SETTLING_SECONDS / step), np.zeros_like(played)
    gaps = played[settled:, GAPS].mean(axis=0)
    allowed = gaps.clip(*np.multiply(time_gaps, trial.speed))
    excesses = (gaps / allowed - 1) / _GAP_TOLERANCE  # Negative for a gap that is too short.
    d_played[settled:, GAPS] = excesses / (_GAP_TOLERANCE * allowed * len(played[settled:]))
    failure = np.abs(excesses).max()
    if trial.period < math.inf:
        gain, d_gain = _gain(played[settled:, SPEEDS, 0], rollout.tape.road[settled:, SPEEDS, 0])
        excess = max(gain - 1, 0) / _GAIN_TOLERANCE
        d_played[settled:, SPEEDS, 0] = excess / _GAIN_TOLERANCE * d_gain
        failure = max(failure, excess)
    if not failure > 0:
        return 0.0, []
    # The backward pass always includes the road's own cost. A large factor makes that negligible.
    return min(failure, 1.0), rollout.differentiate(Penalties(), 1e6 / failure * d_played)[0]


def _gain(speeds: Array, leader: Array) -> tuple[float, Array]:
    """Return the size of a car's whole oscillation over the leader's, and its derivatives."""
    variance = leader.var(dtype=float)
    gain = math.sqrt(speeds.var() / variance)
    return gain, (speeds - speeds.mean()) / (variance * len(speeds) * max(gain, 1e-9))
