"""String stability: whether a policy's car damps or amplifies its leader's oscillation."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from traffic_gym.baselines.privileged import NoControl
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, refused, whole_number
from traffic_gym.core.notebook import data_frame
from traffic_gym.core.progress import progress_bar
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.factory.tasks import with_fields
from traffic_gym.engine.task.config import FieldValue
from traffic_gym.engine.task.readings import OWN_SPEED, READINGS
from traffic_gym.engine.task.task import Task
from traffic_gym.envs.argument import EnvArgument, EnvLike, read_env
from traffic_gym.evaluation.episodes import Episodes, run_episodes
from traffic_gym.policies.agent import PolicyLike
from traffic_gym.policies.loader import load, load_and_warn

if TYPE_CHECKING:
    from pandas import DataFrame

AMPLITUDE = 0.5  # Of the leader's speed, in m/s.
SPEEDS, PERIODS = (5, 15, 28), (4, 6, 10, 20, 40, 80, 160, 320)  # In m/s, and in seconds.
_SETTLING_SECONDS, _MEASURED_SECONDS = 960.0, 320.0
_MAX_PERIOD_SECONDS, _MIN_PERIOD_STEPS = 10_000, 4
_MAX_STABLE_GAIN = 1.005  # Every gain nears 1 at long periods, so a smaller excess is rounding.
_PEAK_TOLERANCE = 0.02  # The relative error of a peak's period.
_LEAST_RISE = 0.002  # A peak's period is added only if its gain beats those near it by this much.


@dataclass(frozen=True, eq=False)
class StringGain:
    """A policy's response to its leader's oscillation. `print` gives the verdict.

    Attributes:
        speeds: The leader's mean speeds, in m/s.
        periods: The periods of its oscillation, in seconds.
        gain: By speed and period, the amplitude of the car's speed at that period over the
            leader's. Above 1, a string of such cars amplifies the wave.
        residual: The same ratio for the rest of the car's motion. It is near 0 for a linear
            controller, and large if the car oscillates by itself or follows noisy sensors.
    """

    speeds: Array
    periods: Array
    gain: Array
    residual: Array

    @property
    def is_stable(self) -> bool:
        """Whether the car's whole oscillation is nowhere larger than its leader's."""
        return bool(np.hypot(self.gain, self.residual).max() < _MAX_STABLE_GAIN)

    def to_frame(self) -> "DataFrame":
        """Return a pandas DataFrame with the columns `speed`, `period`, `gain` and `residual`.

        It has a row for each speed and period, and needs the `pandas` extra.
        """
        speed, period = np.meshgrid(self.speeds, self.periods, indexing="ij")
        columns = {"speed": speed, "period": period, "gain": self.gain, "residual": self.residual}
        return data_frame({name: values.ravel() for name, values in columns.items()})

    def __str__(self) -> str:
        gain, whole = self.gain.max(), np.hypot(self.gain, self.residual)
        if self.is_stable:
            return f"String-stable at these speeds and periods: the gain is at most {gain:.2f}."
        if gain >= _MAX_STABLE_GAIN:
            return (
                f"String-unstable: the gain is {gain:.2f} {self._where(self.gain)}. Ten such cars "
                f"in a row would multiply a small wave by {gain**10:.3g}."
            )
        return (
            f"String-unstable: the gain is at most {gain:.2f}, but the car makes waves of its own. "
            f"It oscillates {whole.max():.2f} times as much as its leader {self._where(whole)}."
        )

    def _where(self, values: Array) -> str:
        speed, period = np.unravel_index(values.argmax(), values.shape)
        return f"at {self.speeds[speed]:g} m/s and a period of {self.periods[period]:g} s"


def string_gain(
    env: EnvLike,
    policy: PolicyLike,
    speeds: Sequence[float] = SPEEDS,
    periods: Sequence[float] | None = None,
    seed: int = 0,
    **fields: FieldValue,
) -> StringGain:
    """Measure how much a policy's car amplifies a small oscillation of its leader's speed.

    One controlled car, with one human behind it, follows a leader whose speed is a sine of
    0.5 m/s. After 960 s of settling, the car's amplitude is measured over whole periods.

    Args:
        env: Convoy, Freeway or a variant of one, as a name or an env. One lane is used.
        policy: Anything that `evaluate` takes. "none" is the one human that the seed draws.
        speeds: The leader's mean speeds, in m/s.
        periods: The periods of its oscillation, in seconds. By default they are eight from 4 to
            320, and those between them at which a search finds the gain to peak.
        seed: The seed of every episode. It draws the drivers, and any noise.
        **fields: Config fields. With `controlled=4`, a policy that needs four cars gets them,
            and the first is measured.

    Example:
        found = traffic_gym.string_gain("Convoy", "tuned", speeds=[5, 15], periods=[6, 40])
        print(found, found.gain)
    """
    argument, seed = read_env(env, fields), whole_number("seed", seed, 0)
    task = argument.bare_task()
    step, top_speed = task.scenery.step_seconds, task.scenery.top_speed
    fixed = task.fields_behind_a_leader(fields)
    speed_list = _checked_list("speeds", speeds, AMPLITUDE, top_speed - 2 * AMPLITUDE, "m/s")
    shortest_period = _MIN_PERIOD_STEPS * step
    asked = PERIODS if periods is None else periods
    period_list = _checked_list("periods", asked, shortest_period, _MAX_PERIOD_SECONDS, "s")
    loaded = None

    @cache
    def response(speed: float, period: float) -> tuple[float, float]:
        nonlocal loaded
        measured = round(math.ceil(_MEASURED_SECONDS / period) * period / step)
        times = step * np.arange(round(_SETTLING_SECONDS / step) + measured + 1)
        phase = 2 * np.pi * times / period
        drive = {"drive": (times, speed + AMPLITUDE * np.sin(phase)), "horizon": len(times) - 1}
        on = EnvArgument(with_fields(task, {**fixed, **drive}), hold=argument.hold)
        loaded = (load_and_warn if loaded is None else load)(policy, on)
        (watcher,) = run_episodes(on, loaded, Episodes(1, seed, None, _SpeedRecorder)).watchers
        return _fit_response(phase[-measured:], np.array(watcher.speeds[-measured:]))

    if periods is None:
        with progress_bar("Searching for peaks") as update:
            for done, speed in enumerate(speed_list):
                update(done, len(speed_list))
                period_list = _with_peaks(period_list, partial(response, speed))
    points = list(product(speed_list, period_list))
    responses: list[tuple[float, float]] = []
    with progress_bar("Speeds and periods") as update:
        for point in points:
            update(len(responses), len(points))
            responses.append(response(*point))
    if isinstance(loaded, NoControl) and task.draws_drivers:
        warnings.warn("none is one driver of many here. Try other seeds too.", stacklevel=2)
    gain, residual = np.array(responses).T.reshape(2, len(speed_list), -1)
    return StringGain(speed_list, period_list, gain, residual)


def _with_peaks(periods: Array, response: Callable[[float], tuple[float, float]]) -> Array:
    """Return the sorted `periods`, and those between them at which the response's gain peaks.

    A resonance can hide between two lower gains, so every local maximum is searched, unless it is
    below half the highest gain.
    """
    from scipy.optimize import minimize_scalar

    def rounded(log_period: float) -> float:
        return float(f"{math.exp(log_period):.3g}")

    gains, last, peaks = [response(period)[0] for period in periods], len(periods) - 1, []
    for at, gain in enumerate(gains):
        before, after = max(at - 1, 0), min(at + 1, last)
        only_nears_one = at == last and gain < _MAX_STABLE_GAIN
        if gain < max(gains[before], gains[after], max(gains) / 2) or only_nears_one:
            continue
        best = minimize_scalar(
            lambda log_period: -response(rounded(log_period))[0],
            bounds=np.log(periods[[before, after]]),
            options={"xatol": _PEAK_TOLERANCE},
        )
        if -best.fun > gain + _LEAST_RISE:
            peaks.append(rounded(best.x))
    return np.union1d(periods, peaks)


def _checked_list(name: str, given: Any, low: float, high: float, unit: str) -> Array:
    advice = f"{given!r} is not allowed. Use a list of numbers from {low:g} to {high:g} {unit}."
    values = np.atleast_1d(np.array(given, object))
    is_number = [isinstance(v, int | float | np.number) and not isinstance(v, bool) for v in values]
    if not len(values) or not all(is_number) or not all(low <= v <= high for v in values):
        raise refused(name, advice)
    return values.astype(float)


class _SpeedRecorder:
    """Records the first controlled car's speed, at the start and after each step."""

    def __init__(self, batch: Batch) -> None:
        self._task: Task[Any] = batch.task
        if not self._task.agents:
            raise InputError("controlled: the test needs a controlled car. For a human, use none.")
        self._readings = np.zeros((len(READINGS), batch.size, self._task.agents))
        self.speeds: list[float] = []

    def on_step(self, batch: Batch, actions: Array, measures: Array) -> None:
        self._task.read_controlled(batch.roads.state, self._readings)
        self.speeds.append(self._readings[OWN_SPEED, 0, 0])


def _fit_response(phase: Array, speeds: Array) -> tuple[float, float]:
    """Fit a sine plus a linear trend, which absorbs slow settling. Return gain and residual."""
    terms = np.column_stack([np.sin(phase), np.cos(phase), phase**0, phase - phase.mean()])
    weights = np.linalg.lstsq(terms, speeds, rcond=None)[0]
    rest = math.sqrt(2) * float(np.std(speeds - terms @ weights))
    return math.hypot(*weights[:2]) / AMPLITUDE, rest / AMPLITUDE
