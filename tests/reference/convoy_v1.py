"""What version 1 changes of Convoy and Freeway, as docs/tasks/Convoy-v1.md words it."""

import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from tests.reference.convoy import CAR_FUEL, TRUCK_FUEL, Freeway, gap, idm, synthetic_drive

RANGES = {"accel": (0.8, 2.4), "decel": (1, 4.5), "tau": (0.8, 1.5), "minGap": (1, 3)}
CIRCLES = {"accel": 1.3, "decel": 2, "tau": 1, "minGap": 2}


def dip(noise, time):
    def draw(index, low, high):
        return noise.between(-6, low, high, 5 * int(time // 400) + index)

    if draw(0, 0, 1) >= 0.5:
        return 0
    depth = draw(3, 5, 20)
    lasts = draw(1, 60, 340), depth / draw(2, 1.5, 3.5), draw(4, 0, 20), depth
    return np.interp(time % 400, np.cumsum(lasts), [0, depth, depth, 0])


def rough_drive(noise, seconds, calm=False):
    times, speeds = synthetic_drive(noise, seconds, *[(18, 35), (0.5, 7)] * calm)
    for first in (0, 3, 6):
        size, rate, phase = (
            noise.between(-5, *ends, first + k)
            for k, ends in enumerate([(0, 0.3), (0.2, 1.2), (0, 2 * math.pi)])
        )
        speeds = speeds + size * np.sin(rate * times + phase)
    return times, np.clip(speeds - [0 if calm else dip(noise, time) for time in times], 0, 38)


def stored(car):
    p0, p1, p2 = (TRUCK_FUEL if car.length > 5 else CAR_FUEL)[3:6]
    return p0 * car.v + p1 * car.v**2 / 2 + p2 * car.v**3 / 3


class FreewayV1(Freeway):
    def make_drive(self, noise, seconds):
        return rough_drive(noise, seconds + self.config.preview, self.config.calm)

    @property
    def file(self):
        return getattr(self.config.drivers, "source", None)

    def replace_drivers(self, noise):
        for car in self.all if self.file else ():
            if car.length == 5 and car.agent is None:
                self.fitted(car, noise)

    def fitted(self, car, noise):
        drivers = json.loads(Path(self.file).read_text())["drivers"]
        own = drivers[int(noise.between(-7, 0, len(drivers), car.id))]
        car.accel, car.decel, car.tau, car.min_gap = (own[name] for name in RANGES)
        return car

    def usual_driver(self, noise):
        given = {} if self.file else self.config.drivers
        fixed = {"varied": {}, "circles": CIRCLES}[given] if isinstance(given, str) else given
        drawn = {name: noise.between(-4, *RANGES[name], k) for k, name in enumerate(RANGES)}
        return (drawn | fixed).values()

    def starts_like(self, car, noise):
        as_human = self.fitted if self.file else self.spread_out
        return car if car.agent is None else as_human(replace(car), noise)

    def acceleration(self, car, pedals):
        wanted = super().acceleration(car, pedals)
        limit = min(2.4229, 8.4463 / car.v - 0.00026269 * car.v**2) if car.v else 2.4229
        wanted = min(wanted, limit) if car.length > 5 else wanted
        return wanted if car.is_leader else max(wanted, -(self.config.max_braking or math.inf))

    def applied(self, car, command):
        if car.agent is None or not self.config.actuator_lag:
            return command
        share = 1 - math.exp(-self.config.step_seconds / self.config.actuator_lag)
        return car.change + share * (command - car.change)

    def move(self, pedals):
        """It also keeps each controlled car's local reward."""
        config, dt, before = self.config, self.config.step_seconds, {}
        for car in self.followers:
            ahead = self.around(car, car.lane)[0]
            is_far = gap(car, ahead) > max(120, 6 * car.v)
            before[car] = replace(car), idm(self.bold(car), ahead), is_far
        reward, self.own_costs = super().move(pedals), {}
        for car, (old, boldest, is_far) in before.items():
            self.costs[car] -= stored(car) - stored(old)
            reward += (stored(car) - stored(old)) / config.cars
            if car.agent is not None:
                command = self.commands[car] if config.actuator_lag else car.change
                margin = np.clip(command - boldest + 0.5, 0, 0.5) ** 2 + 0.25 * is_far
                jerk = ((car.change - old.change) / dt) ** 2
                self.own_costs[car] = dt * (config.margin_price * margin + config.jerk_price * jerk)
        return reward - np.mean(list(self.own_costs.values()))

    def local_reward(self, car):
        behind = [one for one in self.followers if one.lane == car.lane and one.x <= car.x]
        group = sorted(behind, key=lambda one: -one.x)[:13]
        return -np.mean([self.costs[one] for one in group]) - self.own_costs[car]

    def observe(self, car):
        ahead = [one for one in self.all if one.lane == car.lane and one.x > car.x]
        ahead.sort(key=lambda one: one.x)
        now = self.time + car.lane * getattr(self.config, "lane_lag", 0)
        speeds = {"leader": ahead[-1].v, "ahead12": ahead[:12][-1].v, "ahead24": ahead[:24][-1].v}
        for k, share in enumerate((16, 8, 4, 2, 1), start=1):
            times = now + self.config.preview / share * (np.arange(4000) + 0.5) / 4000
            speeds[f"forecast{k}"] = np.interp(times, *self.drive).mean()
        differences = {f"{name}_difference": speed - car.v for name, speed in speeds.items()}
        return {**super().observe(car), **differences, "vehicles_ahead": len(ahead)}
