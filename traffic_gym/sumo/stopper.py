"""FollowerStopper, from Stern et al., "Dissipation of stop-and-go waves via control of autonomous
vehicles" (2018)."""

import math
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import refused
from traffic_gym.sumo.config import STEP_SECONDS, SumoConfig
from traffic_gym.sumo.task import ENTRY, Ring, SumoTask

# The three bounds on the gap are these metres, plus the closing speed squared over these m/s^2.
_GAPS, _DIVISORS = np.array([4.5, 5.25, 6.0]), np.array([3.0, 2.0, 1.0])


@dataclass(frozen=True)
class FollowerStopper:
    """The controller of Stern et al., as a policy for `evaluate` and `record`.

    Args:
        speed: Its desired speed in m/s. With None, `tune_schedule` tunes it for each ring.
        to: The desired speed in the end, if that is another.
        after: The seconds for which it holds `speed`, from the end of the warm-up.
        over: The seconds in which it then goes to `to`, linearly.
        found_by: The search that made this schedule, if one did.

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
            _check("stopper_speed", self.speed, "m/s", zero=scheduled)
        elif scheduled:
            raise refused("to", "a schedule needs its first speed too: FollowerStopper(2, to=10).")
        if scheduled:
            _check("to", self.to, "m/s", zero=False)
        for name in ("after", "over"):
            _check(name, getattr(self, name), "seconds", zero=True)
            if getattr(self, name) and not scheduled:
                raise refused(name, "it needs `to`, the speed that the schedule leads to.")

    def __str__(self) -> str:
        if self.speed is None:
            return "a schedule that is tuned for each ring"
        if self.to is None:
            return f"{self.speed:g} m/s"
        return f"{self.speed:g} m/s for {self.after:g} s, then to {self.to:g} over {self.over:g} s"

    def desired_speed(self, time: float) -> float:
        """In m/s, `time` seconds after the warm-up."""
        if self.speed is None:
            raise refused("stopper_speed", "there is none yet. sumo.tune_schedule finds one.")
        if self.to is None or time < self.after:
            return self.speed
        if time >= self.after + self.over:
            return self.to
        return self.speed + (self.to - self.speed) * (time - self.after) / self.over


def _check(name: str, value: object, unit: str, zero: bool) -> None:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (0 < number < math.inf or (zero and number == 0)):
        least = "from 0 up" if zero else "above 0"
        raise refused(name, f"{value!r} is not allowed. Use {unit} {least}.")


def follower_stopper(gap: float, speed: float, leader: float, wished: float) -> float:
    """The speed to drive, from the gap between bumpers and the two cars' speeds."""
    bounds = _GAPS + min(leader - speed, 0) ** 2 / _DIVISORS
    return float(np.interp(gap, bounds, [0, min(leader, wished), wished]))


class StopperTask(SumoTask):
    """Its controlled cars take no actions: the rule needs metres and m/s, at every half step."""

    def __init__(self, config: SumoConfig, stopper: FollowerStopper) -> None:
        super().__init__(config)
        self.agents, self._stopper = 0, stopper
        self.entry, self.observation_shape = ENTRY, (len(self.features),)
        self._car_metres = float(config.vehicle_type["length"])

    def _readings(self, state: Ring) -> list[tuple[float, float, float]]:
        """What each controlled car measures: its gap, its speed and the leader's speed."""
        front, speed, own = state.front[0], state.speed[0], self._driven
        ahead = (own + 1) % self.config.cars
        gap = (front[ahead] - front[own]) % self.config.length - self._car_metres
        return list(zip(gap.tolist(), speed[own].tolist(), speed[ahead].tolist(), strict=True))

    def _caps(self, state: Ring, actions: Array) -> list[float]:
        desired = self._stopper.desired_speed(float(state.step[0]) * STEP_SECONDS)
        return [follower_stopper(*reading, desired) for reading in self._readings(state)]
