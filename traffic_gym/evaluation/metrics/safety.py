"""The controlled cars' safety and comfort: least time to collision (TTC), jerk and braking."""

from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import kernel
from traffic_gym.engine.task.readings import CAR_ID, GAP_AHEAD, OWN_SPEED, READINGS, SPEED_AHEAD
from traffic_gym.engine.task.task import Task

MIN_TTC, JERK, PEAK_BRAKING = "controlled_min_ttc", "controlled_jerk", "controlled_peak_braking"
SAFETY_METRICS = MIN_TTC, JERK, PEAK_BRAKING
LONGEST_TTC = 100.0  # Seconds. It caps the TTC, and stands for a car that is not closing in.
_LEAST_TTC, _JERK_SQUARES, _JERK_COUNT, _PEAK_BRAKING = range(4)  # The rows of the totals.
_ID, _SPEED, _ACCELERATION = range(3)  # The rows of the previous step's values.


class Safety:
    """Accumulates the metrics from a batch's reset. A car's jerk counts from its second step."""

    def __init__(self, task: Task[Any], envs: int) -> None:
        self._task, self._now = task, np.zeros((len(READINGS), envs, task.agents))
        self._before = np.full((3, envs, task.agents), np.nan)
        self._totals = np.zeros((4, envs))
        self._totals[_LEAST_TTC] = np.inf

    def update(self, state: Any) -> None:
        self._task.read_controlled(state, self._now)
        _add_step(self._now, float(self._task.scenery.step_seconds), self._before, self._totals)

    def by_episode(self) -> dict[str, Array]:
        """Return each episode's metrics, which are NaN if it had no controlled car."""
        least, squares, count, braking = self._totals
        return {
            MIN_TTC: np.where(least < np.inf, least, np.nan),
            JERK: np.sqrt(squares / np.where(count > 0, count, np.nan)),
            PEAK_BRAKING: np.where(least < np.inf, braking, np.nan),
        }


@kernel
def _add_step(now: Array, seconds: float, before: Array, totals: Array) -> None:
    for env in range(now.shape[1]):
        for agent in range(now.shape[2]):
            car, speed = now[CAR_ID, env, agent], now[OWN_SPEED, env, agent]
            same_car = car == before[_ID, env, agent]
            acceleration = (speed - before[_SPEED, env, agent]) / seconds if same_car else np.nan
            jerk = (acceleration - before[_ACCELERATION, env, agent]) / seconds
            before[_ID, env, agent], before[_SPEED, env, agent] = car, speed
            before[_ACCELERATION, env, agent] = acceleration
            if -acceleration > totals[_PEAK_BRAKING, env]:
                totals[_PEAK_BRAKING, env] = -acceleration
            if not np.isnan(jerk):
                totals[_JERK_SQUARES, env] += jerk * jerk
                totals[_JERK_COUNT, env] += 1
            if not np.isnan(car):
                closing, gap = speed - now[SPEED_AHEAD, env, agent], now[GAP_AHEAD, env, agent]
                ttc = max(gap, 0.0) / closing if closing > 0 else LONGEST_TTC
                totals[_LEAST_TTC, env] = min(totals[_LEAST_TTC, env], ttc, LONGEST_TTC)
