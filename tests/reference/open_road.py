"""The fast-moving road of Yamamoto et al., with an object for each car."""

import math
from dataclasses import dataclass

from tests.reference.noise import Noise, chance


@dataclass
class Car:
    id: int
    entered: int
    slot: int | None
    x: int = 0
    last: int = 2


class OpenRoad:
    def __init__(self, config, seed):
        self.config, self.noise = config, Noise(seed)
        self.cars, self.t, self.entered, self.travel_times = [], 0, 0, []
        for _ in range(config.warmup):
            self.step(None)
        self.travel_times = []

    def draw_speed(self, car, k):
        v = 2
        for index, sixteenths in ((2 * car.id, 1), (2 * car.id + 1, k)):
            u, p = self.noise.uniform(self.t, index), chance(sixteenths / 16)
            v += -1 if u < p else 1 if u >= chance(1 - p) else 0
        return v

    def choose(self, car, actions):
        if car.slot is not None and actions is not None:
            return ["nb", "b", "b-a"][actions[car.slot] // 5], actions[car.slot] % 5
        if car.slot is not None:
            return "nb", self.draw_speed(car, 0)
        boundary, fluctuates, *closes_up = self.config.rule.split("-")
        k = self.config.fluctuation
        k = (8 if fluctuates == "f" else 0) if k is None else k
        return "-".join([boundary, *closes_up]), self.draw_speed(car, k)

    def behind_taken(self, car):
        return any(other.x == car.x - 1 for other in self.cars)

    def step(self, actions):
        ahead, score = math.inf, 0
        for car in self.cars:
            manner, v = self.choose(car, actions)
            g = ahead - car.x - 1
            if manner == "nb":
                move = min(v, g)
            elif g == 1 and v >= 1:
                move = 1 if manner == "b-a" else 0
            else:
                if self.behind_taken(car) and g >= 2:
                    v = min(v + 1, 4)
                move = max(g - 1, 0) if v > g else v
            score += move - 0.5 - 0.5 * abs(move - car.last)
            car.x, car.last = car.x + move, move
            ahead = car.x
        self.travel_times += [self.t - c.entered for c in self.cars if c.x >= self.config.length]
        self.cars = [car for car in self.cars if car.x < self.config.length]
        if all(car.x != 0 for car in self.cars):
            free = sorted(set(range(self.config.controlled)) - {car.slot for car in self.cars})
            lucky = self.noise.uniform(self.t, -1) < chance(self.config.p_controlled)
            self.cars.append(Car(self.entered, self.t, free[0] if lucky and free else None))
            self.entered += 1
        self.t += 1
        return score / self.config.length

    def observe(self, slot):
        for i, car in enumerate(self.cars):
            if car.slot == slot:
                gap, last = (self.cars[i - 1].x - car.x - 1, self.cars[i - 1].last) if i else (8, 2)
                place = car.x / self.config.length
                return [1, min(gap, 8) / 8, car.last / 4, last / 4, self.behind_taken(car), place]
        return [0.5] * 6
