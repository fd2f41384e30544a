"""Fast trials of FollowerStopper among IDM drivers. As in SUMO, it acts every 0.5 s, unrounded.

The controller is from Stern et al., "Dissipation of stop-and-go waves via control of autonomous
vehicles" (2018). A schedule is four numbers: the desired speed is `speed` for `after` seconds,
and then changes linearly to `to` in `over` seconds.
"""

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.compiler.jit import inlined, kernel
from traffic_gym.engine.runtime.bare_roads import BareRoads
from traffic_gym.engine.runtime.memory import aligned_zeros
from traffic_gym.roads.parts.stopper import follower_stopper
from traffic_gym.roads.ring_road.kernel import Setup
from traffic_gym.roads.ring_road.rules import CAR, HALF_STEP, Rings, Scratch, idm_half_step
from traffic_gym.roads.ring_road.task import RingRoad

_SPEED, _TO, _AFTER, _OVER = range(4)
_WIDTH = 32  # Rings in the one block, few enough to stay in the first-level cache.


@inlined
def desired_speed(speed: float, to: float, after: float, over: float, time: float) -> float:
    if time >= after + over:
        return to
    return speed if time <= after else speed + (to - speed) * (time - after) / over


@kernel
def _run_block(
    setup: Setup, rings: Rings, scratch: Scratch, schedules: Array, half_steps: int, total: Array
) -> None:
    """Run one block under (4, ring) `schedules`, and add every speed to its ring's `total`."""
    speed, distance, top = rings.speed[0], rings.distance[0], setup.rules.top_speed
    cars, width = speed.shape
    for step in range(half_steps):
        for car in setup.agent_car:
            ahead = (car + 1) % cars
            for ring in range(width):
                first, last = schedules[_SPEED, ring], schedules[_TO, ring]
                after, over = schedules[_AFTER, ring], schedules[_OVER, ring]
                desired = desired_speed(first, last, after, over, step * HALF_STEP)
                gap = distance[car, ring] - CAR
                cap = follower_stopper(gap, speed[car, ring], speed[ahead, ring], desired)
                scratch.cap[car, ring] = min(cap, top)
        idm_half_step(setup.rules, rings, 0, scratch)
        for car in range(cars):
            for ring in range(width):
                total[ring] += speed[car, ring]


class StopperRings:
    """Episodes of a ring of IDM drivers, warmed up once, on which schedules are tried."""

    def __init__(self, task: RingRoad, episodes: int, seed: int) -> None:
        batch = Batch(task, episodes)
        batch.reset(seed)
        self._task, self._warm = task, batch.roads.state
        self._rings = BareRoads(task, _WIDTH).state
        self._scratch = task.new_scratch(_WIDTH, aligned_zeros)
        self._scratch.cap[:] = task.scenery.top_speed

    def flows(self, schedules: Array, episodes: Array) -> Array:
        """Return the (schedule, episode) flows in veh/h. `schedules` is (schedule, 4)."""
        task, config, shape = self._task, self._task.config, (len(schedules), len(episodes))
        pairs, half_steps = np.indices(shape).reshape(2, -1), round(config.horizon / HALF_STEP)
        totals = np.zeros((-(-pairs.shape[1] // _WIDTH), _WIDTH))
        for block, total in enumerate(totals):
            runs = np.arange(_WIDTH) + block * _WIDTH
            schedule, episode = pairs.take(runs, axis=1, mode="clip")
            task.insert(self._rings, runs % _WIDTH, task.extract(self._warm, episodes[episode]))
            by_ring = np.ascontiguousarray(schedules[schedule].T, float)
            _run_block(task.setup, self._rings, self._scratch, by_ring, half_steps, total)
        return totals.ravel()[: pairs.shape[1]].reshape(shape) * 3600 / half_steps / config.length
