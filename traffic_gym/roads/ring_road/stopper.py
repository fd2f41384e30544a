"""FollowerStopper on this road's IDM, unrounded and at every half step, as it drives in SUMO.

It is the controller of Stern et al., "Dissipation of stop-and-go waves via control of autonomous
vehicles" (2018). A schedule is four numbers: it holds the desired speed `speed` for `after`
seconds, and then goes to `to` in `over` seconds.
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

SPEED, TO, AFTER, OVER = range(4)
_AT_ONCE = 32  # One block, small enough to stay in the first-level cache.


@inlined
def desired_speed(speed: float, to: float, after: float, over: float, time: float) -> float:
    if time >= after + over:
        return to
    return speed if time <= after else speed + (to - speed) * (time - after) / over


@kernel
def _drive(
    setup: Setup, rings: Rings, scratch: Scratch, plans: Array, half_steps: int, total: Array
) -> None:
    """Add up all speeds of each ring of one block, under its column of `plans`."""
    speed, distance, top = rings.speed[0], rings.distance[0], setup.rules.top_speed
    cars, width = speed.shape
    for step in range(half_steps):
        for car in setup.agent_car:
            ahead = (car + 1) % cars
            for ring in range(width):
                first, last = plans[SPEED, ring], plans[TO, ring]
                after, over = plans[AFTER, ring], plans[OVER, ring]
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
        self._rings = BareRoads(task, _AT_ONCE).state
        self._scratch = task.new_scratch(_AT_ONCE, aligned_zeros)
        self._scratch.cap[:] = task.scenery.top_speed

    def flows(self, schedules: Array, episodes: Array) -> Array:
        """(schedule, episode): veh/h. `schedules` is (schedule, 4)."""
        task, config, shape = self._task, self._task.config, (len(schedules), len(episodes))
        pairs, half_steps = np.indices(shape).reshape(2, -1), round(config.horizon / HALF_STEP)
        totals = np.zeros((-(-pairs.shape[1] // _AT_ONCE), _AT_ONCE))
        for block, total in enumerate(totals):
            runs = np.arange(_AT_ONCE) + block * _AT_ONCE
            schedule, episode = pairs.take(runs, axis=1, mode="clip")
            task.insert(self._rings, runs % _AT_ONCE, task.extract(self._warm, episodes[episode]))
            plans = np.ascontiguousarray(schedules[schedule].T, float)
            _drive(task.setup, self._rings, self._scratch, plans, half_steps, total)
        return totals.ravel()[: pairs.shape[1]].reshape(shape) * 3600 / half_steps / config.length
