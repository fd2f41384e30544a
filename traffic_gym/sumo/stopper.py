"""FollowerStopper, from Stern et al., "Dissipation of stop-and-go waves via control of autonomous
vehicles" (2018)."""

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.sumo.config import SumoConfig
from traffic_gym.sumo.task import ENTRY, Ring, SumoTask

# The three bounds on the gap are these metres, plus the closing speed squared over these m/s^2.
_GAPS, _DIVISORS = np.array([4.5, 5.25, 6.0]), np.array([3.0, 2.0, 1.0])


def follower_stopper(gap: float, speed: float, leader: float, wished: float) -> float:
    """The speed to drive, from the gap between bumpers and the two cars' speeds."""
    bounds = _GAPS + min(leader - speed, 0) ** 2 / _DIVISORS
    return float(np.interp(gap, bounds, [0, min(leader, wished), wished]))


class StopperTask(SumoTask):
    """Its controlled cars take no actions: the rule needs metres and m/s, not cells and fifths."""

    def __init__(self, config: SumoConfig, wished: float) -> None:
        super().__init__(config)
        self.agents, self._wished = 0, wished
        self.entry, self.observation_shape = ENTRY, (len(self.features),)
        self._car_metres = float(config.vehicle_type["length"])

    def _caps(self, state: Ring, actions: Array) -> dict[int, float]:
        front, speed, caps = state.front[0], state.speed[0], {}
        for car in self._driven.tolist():
            ahead = (car + 1) % self.config.cars
            gap = (front[ahead] - front[car]) % self.config.length - self._car_metres
            caps[car] = follower_stopper(gap, speed[car], speed[ahead], self._wished)
        return caps
