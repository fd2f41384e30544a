"""The merge with a list of cars, front to back."""

import math
from dataclasses import dataclass

from tests.reference.noise import Noise, chance


@dataclass
class Car:
    id: int
    x: int
    v: int
    slot: int | None
    entered: int
    trip: int


class Merge:
    def __init__(self, config, seed):
        self.config, self.noise, self.t, self.cars = config, Noise(seed), 0, []
        self.entrance = self.ramp = self.made = self.arrivals = self.departures = 0
        self.travel_times = []
        for _ in range(config.warmup):
            self.step([config.v_max] * config.controlled)
        self.travel_times = []

    def happens(self, index, p):
        return self.noise.uniform(self.t, index) < chance(p)

    def add(self, x, v, slot):
        self.cars.append(Car(self.made, x, v, slot, self.t, self.config.length - x))
        self.cars.sort(key=lambda car: -car.x)
        self.made += 1

    def gaps_at(self, cell):
        ahead = min([car.x - cell - 1 for car in self.cars if car.x > cell], default=math.inf)
        behind = min([cell - car.x - 1 for car in self.cars if car.x < cell], default=math.inf)
        return ahead, behind

    def step(self, actions):
        config, reward = self.config, 0
        for car, gap in [(car, self.gaps_at(car.x)[0]) for car in self.cars]:
            v = min(car.v + 1, config.v_max, gap)
            if car.slot is not None:
                v = min(v, actions[car.slot])
            if self.happens(car.id, config.p0 if car.v == 0 else config.p):
                v = max(v - 1, 0)
            reward += min(v, config.length - car.x) / car.trip
            car.x, car.v = car.x + v, v
        gone = [car for car in self.cars if car.x >= config.length]
        self.travel_times += [self.t - car.entered for car in gone]
        self.cars, self.departures = self.cars[len(gone) :], self.departures + len(gone)

        joining = self.happens(-1, config.p_entrance), self.happens(-2, config.p_ramp)
        self.entrance, self.ramp = self.entrance + joining[0], self.ramp + joining[1]
        self.arrivals += sum(joining)
        if self.ramp:
            self.merge()
        if self.entrance:
            self.enter()
        self.t += 1
        return reward

    def merge(self):
        config, offers = self.config, []
        first, last = config.ramp_start, config.ramp_start + config.ramp_cells - 1
        ends = [math.inf, *(car.x for car in self.cars), -math.inf]
        for ahead, behind in zip(ends, ends[1:], strict=False):  # noqa: RUF007
            cells = [cell for cell in range(first, last + 1) if behind < cell < ahead]
            if cells:
                middle = (ahead + behind) // 2 if math.isfinite(ahead + behind) else None
                if middle is None:  # An endless space has its middle at its open end.
                    middle = last if math.isfinite(behind) else first
                cell = min(cells, key=lambda cell: abs(cell - middle))
                offers.append((min(self.gaps_at(cell)), cell))
        if offers and max(offers)[0] >= config.ramp_clearance:
            self.add(max(offers)[1], config.ramp_speed, None)
            self.ramp -= 1

    def enter(self):
        config = self.config
        gap = self.cars[-1].x - 1 if self.cars else math.inf
        if gap >= (self.cars[-1].v if self.cars else 0):
            free = set(range(config.controlled)) - {car.slot for car in self.cars}
            lucky = free and self.happens(-3, config.p_controlled)
            self.add(0, min(config.v_max, gap), min(free) if lucky else None)
            self.entrance -= 1

    def observe(self, slot):
        """Each observed number as a share of its range. An empty slot's zeros are halves."""
        length, v_max = self.config.length, self.config.v_max
        own = next((car for car in self.cars if car.slot == slot), None)
        if own is None:
            return [0.5] * 11
        ahead = [car for car in self.cars if car.x > own.x]
        behind = [car for car in self.cars if car.x < own.x]
        stopped_ahead, stopped_behind = ([c for c in cars if c.v == 0] for cars in (ahead, behind))
        gap, gap_behind = self.gaps_at(own.x)
        return [
            1,
            own.v / v_max,
            min(gap / 20, 1),
            own.x / length,
            ahead[-1].v / v_max if ahead else 1,
            behind[0].v / v_max if behind else 0,
            min(gap_behind / 20, 1),
            (stopped_ahead[-1].x - own.x) / length if stopped_ahead else 1,
            min(len(stopped_ahead) / 40, 1),
            min(len(stopped_behind) / 40, 1),
            min(self.ramp / 40, 1),
        ]
