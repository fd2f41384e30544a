"""FollowerStopper, from Stern et al., "Dissipation of stop-and-go waves via control of autonomous
vehicles" (2018)."""

import math
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import refused
from traffic_gym.engine.task.cars import ABSENT, Cars
from traffic_gym.engine.task.task import Task
from traffic_gym.engine.variants.episode_noise import EpisodeNoise
from traffic_gym.engine.variants.sensors import Sensors
from traffic_gym.roads.parts.stopper import follower_stopper
from traffic_gym.roads.ring_road.stopper import desired_speed
from traffic_gym.sumo.ring.config import STEP_SECONDS
from traffic_gym.sumo.ring.task import Ring, SumoTask


@dataclass(frozen=True)
class FollowerStopper:
    """The controller of Stern et al., as a policy for `evaluate` and `record`.

    Args:
        speed: Its desired speed in m/s. With None, `tune_schedule` tunes it for each ring.
        to: The final desired speed, if it differs from `speed`.
        after: The seconds for which it holds `speed`, from the end of the warm-up.
        over: The seconds over which the desired speed then changes linearly to `to`.
        found_by: The search that found this schedule, if any.

    Example:
        sumo.evaluate(sumo.FollowerStopper(2.2, to=10.1, after=20, over=221))
    """

    speed: float | None = None
    _: KW_ONLY
    to: float | None = None
    after: float = 0
    over: float = 0
    found_by: str = field(default="", compare=False)

    def __post_init__(self) -> None:
        scheduled = self.to is not None
        if self.speed is not None:
            _check_number("stopper_speed", self.speed, "m/s", allow_zero=scheduled)
        elif scheduled:
            raise refused("to", "a schedule needs its first speed too: FollowerStopper(2, to=10).")
        if scheduled:
            _check_number("to", self.to, "m/s", allow_zero=False)
        for name in ("after", "over"):
            _check_number(name, getattr(self, name), "seconds", allow_zero=True)
            if getattr(self, name) and not scheduled:
                raise refused(name, "it needs `to`, the speed that the schedule leads to.")

    def __str__(self) -> str:
        if self.speed is None:
            return "a schedule that is tuned for each ring"
        if self.to is None:
            return f"{self.speed:g} m/s"
        return f"{self.speed:g} m/s for {self.after:g} s, then to {self.to:g} over {self.over:g} s"

    def desired_speed(self, time: float) -> float:
        """Return the desired speed in m/s, `time` seconds after the warm-up."""
        if self.speed is None:
            raise refused("stopper_speed", "there is none yet. sumo.tune_schedule finds one.")
        to = self.speed if self.to is None else self.to
        return desired_speed(*map(float, (self.speed, to, self.after, self.over, time)))


def _check_number(name: str, value: object, unit: str, allow_zero: bool) -> None:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (0 < number < math.inf or (allow_zero and number == 0)):
        least = "from 0 up" if allow_zero else "above 0"
        raise refused(name, f"{value!r} is not allowed. Use {unit} {least}.")


class StopperTask(SumoTask):
    """The ring with FollowerStopper built in, as the rule needs SI readings every half second."""

    def __init__(self, ring: Task[Any], stopper: FollowerStopper) -> None:
        super().__init__(ring.config)
        self.agents, self._stopper = 0, stopper
        self.entry, self.observation_shape = ring.entry, ring.observation_shape
        config, highs = ring.config, {feature.name: feature.high for feature in self.features}
        gap_range = highs["gap"] * self.scenery.cell_metres
        self._ranges = np.array([gap_range, config.top_speed, config.top_speed])
        delay_steps = round(config.sensor_delay * config.step_seconds / STEP_SECONDS)
        shape = 1, len(self._controlled), len(self._ranges)
        self._sensors = Sensors(shape, range(shape[2]), config.sensor_noise, delay_steps)

    def cars(self, state: Ring) -> Cars:
        cars = super().cars(state)
        if self.entry.changes:  # A variant's code would look for actions, and there are none.
            cars.agent[:] = ABSENT
        return cars

    def _caps(self, state: Ring, actions: Array, time: float) -> list[float]:
        desired = self._stopper.desired_speed(time)
        readings = self._sensor_readings(self._true_readings(state), state.key, time)
        caps = [follower_stopper(gap, own, ahead, desired) for gap, own, ahead in readings.tolist()]
        if self.config.compliance == 1:
            return caps
        # These random numbers also decide whether a car obeys an ordinary policy.
        draws = EpisodeNoise(state.key, state.step, "compliance").uniform(len(caps))[0]
        return list(np.where(draws < self.config.compliance, caps, self.config.max_speed).tolist())

    def _true_readings(self, state: Ring) -> Array:
        """Return a row for each controlled car: its gap, its speed and its leader's speed."""
        front, speed, own = state.front[0], state.speed[0], self._controlled
        ahead = (own + 1) % self.config.cars
        gap = (front[ahead] - front[own]) % self.config.length - self.config.car_metres
        return np.column_stack([gap, speed[own], speed[ahead]])

    def _sensor_readings(self, true: Array, key: Array, time: float) -> Array:
        """Add the noise and delay that a policy's observation has, at every half second."""
        if not (self.config.sensor_noise or self.config.sensor_delay):
            return true
        noise = EpisodeNoise(key, np.array([round(time / STEP_SECONDS)]), "sensors")
        scaled = (2 * true / self._ranges - 1)[None].astype(np.float32)
        if time == 0:
            self._sensors.restart(scaled, noise, np.zeros(1, int), None)
        else:
            self._sensors.read(scaled, noise, None, None)
        return (self._sensors.shown()[0] + 1.0) * self._ranges / 2
