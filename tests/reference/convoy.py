"""Convoy and Freeway, one vehicle at a time, as docs/tasks/ words their rules."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tests.reference.noise import Noise

CAR_FUEL = 0.22498, 0.021292, 3.7654e-5, 0.17419, 0.094617, 0.00071347, 0.02884, 0.1637
TRUCK_FUEL = 0.59448, 0.082609, 0.00027278, 0.20476, 1.1962, 0.019119, 0.14424, 0.2384


def fuel(v, a, is_truck):
    c0, c1, c3, p0, p1, p2, q, idle = TRUCK_FUEL if is_truck else CAR_FUEL
    if v < 0.1 and abs(a) < 0.01:
        return idle
    if not is_truck and v > 9.16 and a <= -0.26854 - 0.0015267 * v - 0.00032843 * v**2:
        return 0
    p = p0 + p1 * v + p2 * v**2
    b = max(a, -p / (2 * q * v)) if v else a
    floor = 0.49109 + 0.025152 * v if is_truck else 0.1637 * (v <= 9.16)
    return max(c0 + c1 * v + c3 * v**3 + p * a + q * v * b**2, floor)


def synthetic_drive(noise, seconds, levels=(3, 32), sizes=(1, 8)):
    level_ends = offset_ends = acceleration = 0
    speeds = []
    for sample in range(int(2 * seconds) + 2):
        time = sample / 2

        def draw(index, low, high, first=5 * sample):
            return noise.between(-3, low, high, first + index)

        if time >= level_ends:
            level, size, level_ends = draw(0, *levels), draw(1, *sizes), time + draw(2, 60, 400)
        if time >= offset_ends:
            offset, offset_ends = draw(3, -1, 1), time + draw(4, 5, 30)
        speeds = speeds or [level]
        target = max(level + size * offset, 0)
        acceleration += 0.5 * (np.clip((target - speeds[-1]) / 5, -2, 1) - acceleration)
        speeds.append(max(speeds[-1] + acceleration / 2, 0))
    return np.arange(len(speeds)) / 2, speeds


@dataclass(eq=False)
class Vehicle:
    id: int
    lane: int
    is_leader: bool
    agent: int | None = None
    length: float = 5
    accel: float = 1.3
    decel: float = 2
    tau: float = 1
    min_gap: float = 2
    x: float = 0
    v: float = 0
    change: float = 0
    free_at: float = 0


def gap(car, ahead):
    return ahead.x - ahead.length - car.x


def idm(car, ahead):
    closing = car.v * (car.v - ahead.v) / (2 * math.sqrt(car.accel * car.decel))
    need = car.min_gap + max(0, car.v * car.tau + closing)
    return car.accel * (1 - (car.v / 45) ** 4 - (need / max(gap(car, ahead), 0.1)) ** 2)


class Freeway:
    def __init__(self, config, seed):
        self.config, self.lanes, self.time = config, config.lane_count, 0
        noise, lanes = Noise(seed), self.lanes
        self.drive = self.make_drive(noise, config.seconds + config.last_lag)
        self.politeness = getattr(config, "politeness", 0.2)
        self.least_gain = getattr(config, "lane_change_gain", 0.2)
        self.all = [Vehicle(k, k % lanes, k < lanes) for k in range(lanes + config.cars)]
        self.followers = self.all[lanes:]
        for j in range(config.controlled):
            rank = j * config.cars // (config.controlled * lanes)
            self.followers[rank * lanes + j % lanes].agent = j
        for car in self.all:
            car.accel, car.decel, car.tau, car.min_gap = self.usual_driver(noise)
        humans = [car for car in self.followers if car.agent is None]
        for car in sorted(humans, key=lambda car: noise.between(-1, 0, 1, car.id))[
            : round(config.trucks * config.cars)
        ]:
            car.length, car.accel, car.decel, car.tau, car.min_gap = 15, 0.6, 2, 1.5, 2
        for car in humans:
            self.spread_out(car, noise)
        self.replace_drivers(noise)
        for car in self.all:
            car.v = self.leader_speed(car.lane)
            if not car.is_leader:
                ahead, like = self.all[car.id - lanes], self.starts_like(car, noise)
                steady = (like.min_gap + car.v * like.tau) / math.sqrt(1 - (car.v / 45) ** 4)
                car.x = ahead.x - ahead.length - steady
        self.grams = self.metres = self.changes = 0

    def make_drive(self, noise, seconds):
        return synthetic_drive(noise, seconds)

    def usual_driver(self, noise):
        return 1.3, 2, 1, 2

    def replace_drivers(self, noise):
        pass

    def starts_like(self, car, noise):
        return car

    def spread_out(self, car, noise):
        ends = 1 - self.config.spread, 1 + self.config.spread
        car.accel *= noise.between(-2, *ends, 2 * car.id)
        car.tau *= noise.between(-2, *ends, 2 * car.id + 1)
        return car

    def bold(self, car):
        return replace(car, accel=3, decel=2, tau=0.6, min_gap=2)

    def leader_speed(self, lane):
        return np.interp(self.time + lane * getattr(self.config, "lane_lag", 0), *self.drive)

    def around(self, car, lane):
        """The vehicles ahead and behind, or None."""
        others = [one for one in self.all if one.lane == lane and one is not car]
        ahead = min((o for o in others if o.x > car.x), key=lambda o: o.x, default=None)
        return ahead, max((o for o in others if o.x <= car.x), key=lambda o: o.x, default=None)

    def gain(self, car, lane):
        """MOBIL's, or None if the car may not go there."""
        ahead, behind = self.around(car, lane)
        if car.free_at > self.time + 1e-9 or not ahead:
            return None
        if gap(car, ahead) <= 2 or idm(car, ahead) <= -2:
            return None
        if behind and (gap(behind, car) <= 2 or idm(behind, car) <= -2):
            return None
        theirs = idm(behind, car) - idm(behind, ahead) if behind else 0
        return idm(car, ahead) - idm(car, self.around(car, car.lane)[0]) + self.politeness * theirs

    def change_lanes(self, steering):
        for car in sorted(self.followers, key=lambda car: (-car.x, car.lane)):
            gains = {lane: self.gain(car, lane) for lane in (car.lane - 1, car.lane + 1)}
            gains = {lane: gain for lane, gain in gains.items() if gain is not None}
            if car.agent is None:
                wanted = [
                    lane for lane in sorted(gains, key=gains.get) if gains[lane] > self.least_gain
                ]
            else:
                wanted = [lane for lane in gains if (lane - car.lane) * steering[car.agent] > 1 / 3]
            if wanted:
                car.lane, car.free_at = wanted[-1], self.time + 5
                self.changes += 1

    def acceleration(self, car, pedals):
        ahead = self.around(car, car.lane)[0]
        if car.is_leader:
            return (self.leader_speed(car.lane) - car.v) / self.config.step_seconds
        if car.agent is None:
            return idm(car, ahead)
        asked = pedals[car.agent] * (1.5 if pedals[car.agent] > 0 else 3)
        if gap(car, ahead) > max(120, 6 * car.v):
            asked = max(asked, 0.5 if car.v < ahead.v + 2 else 0)
        return min(asked, idm(self.bold(car), ahead))

    def applied(self, car, command):
        return command

    def step(self, pedals, steering):
        """Returns the reward. No emergency stop is foreseen."""
        self.change_lanes(steering)
        return self.move(pedals)

    def move(self, pedals):
        config, dt = self.config, self.config.step_seconds
        self.time += dt
        self.commands = {car: self.acceleration(car, pedals) for car in self.all}
        moves = {}
        for car, command in self.commands.items():
            new = max(car.v + self.applied(car, command) * dt, 0)
            moves[car], car.change, car.v = dt * (car.v + new) / 2, (new - car.v) / dt, new
            car.x += moves[car]
        leaders = np.mean([moves[car] for car in self.all[: self.lanes]])
        self.costs, self.road = {}, 0
        for car in self.followers:
            grams = dt * fuel(moves[car] / dt, car.change, car.length > 5)
            spacing = self.around(car, car.lane)[0].x - car.x
            self.costs[car] = grams + config.delay_price * (leaders - moves[car])
            self.costs[car] += config.space_price * dt * spacing
            self.grams, self.metres = self.grams + grams, self.metres + moves[car]
            self.road += spacing
        return -sum(self.costs.values()) / config.cars

    def observe(self, car):
        """By name, before the ranges clip them."""

        def seen(prefix, lane):
            ahead, behind = self.around(car, lane)
            return {
                f"{prefix}gap_ahead": gap(car, ahead) if ahead else 250,
                f"{prefix}speed_ahead": ahead.v if ahead else car.v,
                f"{prefix}gap_behind": gap(behind, car) if behind else 250,
                f"{prefix}speed_behind": behind.v if behind else car.v,
                f"{prefix}free": self.gain(car, lane) is not None,
            }

        front, ahead, rear, behind, _ = seen("", car.lane).values()
        broadcast = []
        for lane in set(range(self.lanes)) - {car.lane}:
            others = [o for o in self.followers if o.lane == lane and o.agent is not None]
            near = [(o.x - car.x, o.v - car.v) for o in others if abs(o.x - car.x) <= 500]
            broadcast += sorted(near, key=lambda pair: abs(pair[0]))[:1]
        distance, difference = np.mean(broadcast, axis=0) if broadcast else (0, 0)
        return {
            "speed": car.v,
            "gap": front,
            "acceleration": car.change,
            "ahead_speed": ahead,
            "speed_difference": ahead - car.v,
            "time_gap": front / (car.v + 2),
            "behind_speed": behind,
            "behind_gap": rear,
            "lane": car.lane,
            **seen("left_", car.lane + 1),
            **seen("right_", car.lane - 1),
            "others_distance": distance,
            "others_speed_difference": difference,
        }
