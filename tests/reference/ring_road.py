"""RingRoad, car by car. The lattices work in whole cells, as their papers do."""

import math

import numpy as np

from tests.reference.noise import Noise


class RingRoad:
    def __init__(self, config, seed):
        self.config, self.noise, self.time = config, Noise(seed), 0
        n, self.top = config.cars, config.top_speed
        self.cell = {"kkw": 0.5, "brake-light": 1.5}.get(config.model)
        self.length = round(config.length / self.cell) * self.cell if self.cell else config.length
        self.controlled = [k * n // config.agents for k in range(config.agents)]
        spacing = max(5 + config.idm["minGap"], 7.5) + 0.1
        self.x = [7.5 * i if self.cell else (spacing * (i + 1) - 0.1) for i in range(n)]
        self.v, self.light = [0.0] * n, [False] * n
        self.waited, self.since_standing = [0.0] * n, [math.inf] * n  # Seconds.
        factors = [
            self.noise.between(-2, 1 - config.spread, 1 + config.spread, k) for k in range(2 * n)
        ]
        self.accel = [config.idm["accel"] * factor for factor in factors[::2]]
        self.tau = [config.idm["tau"] * factor for factor in factors[1::2]]
        for _ in range(config.warmup):
            self.move({})
        self.grams = self.metres = 0

    def ahead(self, i):
        return (i + 1) % len(self.x)

    def distance(self, i):
        return (self.x[self.ahead(i)] - self.x[i]) % self.length or self.length

    def step(self, actions):
        caps, before = [a * self.top / self.config.levels for a in actions], self.v
        self.move(dict(zip(self.controlled, caps, strict=True)))
        for v, old in zip(self.v, before, strict=True):
            force = 0.333 + 0.00108 * v**2 + 1.2 * (v - old)
            pulling = 0.09 * force * v + 0.054 * max(v - old, 0) ** 2 * v
            self.grams += 0.74 * (0.444 + pulling if force > 0 else 0.444)
        self.metres += sum(self.v)
        return np.mean(self.v) / self.top

    def move(self, caps):
        cars = range(len(self.x))
        if self.cell:
            rule = self.kkw if self.config.model == "kkw" else self.brake_light
            cells, self.light = zip(*(rule(i, caps) for i in cars), strict=True)
            self.drive([speed * self.cell for speed in cells], 1)
        else:
            for _ in range(2):
                self.drive([self.idm(i, caps) for i in cars], 0.5)
        self.time += 1

    def drive(self, speeds, seconds):
        self.v = speeds
        self.x = [(x + v * seconds) % self.length for x, v in zip(self.x, speeds, strict=True)]

    def in_cells(self, i):
        return round(self.v[i] / self.cell), round((self.distance(i) - 7.5) / self.cell)

    def top_cells(self, i, caps, braking):
        if i not in caps:
            return round(self.top / self.cell)
        return max(round(caps[i] / self.cell), self.in_cells(i)[0] - round(braking / self.cell))

    def kkw(self, i, caps):
        (v, gap), ahead = self.in_cells(i), self.in_cells(self.ahead(i))[0]
        top, r = self.top_cells(i, caps, 2), self.noise.uniform(self.time, i)
        w = min(v + 1 if gap > 2.55 * v else v + int(np.sign(ahead - v)), top, gap)
        b, a = 0.425 if v == 0 else 0.04, 0.2 if v < 28 else 0.052
        e = -1 if r < b else 1 if r < b + a else 0
        return max(0, min(w + e, v + 1, top, gap)), False

    def brake_light(self, i, caps):
        (v, gap), j = self.in_cells(i), self.ahead(i)
        top, close = self.top_cells(i, caps, 3), gap < v * min(v, 6)
        warned = close and self.light[j]
        w = min(v, top) if close and (self.light[i] or self.light[j]) else min(v + 1, top)
        w = min(w, gap + max(min(self.in_cells(j)) - 7, 0))
        light, chance = w < v, 0.94 if warned else 0.5 if v == 0 else 0.1
        if self.noise.uniform(self.time, i) < np.float32(chance):
            return max(w - 1, 0), light or warned
        return w, light

    def idm(self, i, caps):
        idm, v, ahead = self.config.idm, self.v[i], self.v[self.ahead(i)]
        top = max(caps[i], v - 1) if i in caps else self.top
        w, g = v, self.distance(i) - 5
        for _ in range(2 if top else 0):
            closing = w * (w - ahead) / (2 * math.sqrt(self.accel[i] * idm["decel"]))
            need = idm["minGap"] + max(0, w * self.tau[i] + closing)
            w = max(0, w + 0.25 * self.accel[i] * (1 - (w / top) ** 4 - (need / g) ** 2))
            g -= max(0, 0.25 * (w - ahead))
        w = min(w, top)
        gentle = v + 0.5 * self.accel[i] / 2
        if w <= min(0.05, gentle) and self.waited[i] > 2:
            self.since_standing[i] = 0
        else:
            self.since_standing[i] += 0.5
            w *= min(max((self.since_standing[i] - idm["startupDelay"]) / 0.5, 0), 1)
        self.waited[i] = self.waited[i] + 0.5 if w <= min(0.1, gentle) else 0
        return w

    def observe(self, i):
        """Each column as a share of its range."""
        n, j = len(self.x), self.ahead(i)

        def of(car):
            return [self.v[car] / self.top, min(max(self.distance(car) - 7.5, 0), 150) / 150]

        seen = [*of(i), *of(j), j in self.controlled, *of((i - 1) % n)]
        slow = [k for k in range(n) if self.v[k] < 0.1 * self.top]
        to_slow = [(self.x[k] - self.x[i]) % self.length for k in slow if k != i]
        broadcast = [min(to_slow, default=self.length) / self.length, len(slow) / n]
        return seen + [*broadcast, np.mean(self.v) / self.top] * self.config.broadcast
