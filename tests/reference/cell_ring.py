"""Figs. 2 and 4 of Ishikawa and Arai, and the VDR rule, one car at a time."""

from tests.reference.noise import Noise, chance


class Ring:
    def __init__(self, config, seed, cars):
        self.config, self.noise, self.t = config, Noise(seed), 0
        self.x, self.v = cars.position.tolist(), cars.speed.tolist()
        self.controlled = cars.controlled.nonzero()[0].tolist()
        self.cap = {}

    def ahead(self, i, places=1):
        return (i + places) % len(self.x)

    def gap(self, i):
        return (self.x[self.ahead(i)] - self.x[i] - 1) % self.config.length

    def connected(self, i):
        return self.config.rule == "gns" or i in self.controlled

    def change_speed(self, i, levels_left):
        v_limit, j = self.config.v_max, self.ahead(i)
        v = min(self.v[i] + 1, v_limit, self.cap.get(i, v_limit))
        if v <= self.gap(i):
            return v
        if self.config.rule == "nasch":
            return self.gap(i)
        if levels_left and self.connected(i) and self.connected(j):
            predicted = max(self.change_speed(j, levels_left - 1) - 1, 0)
        else:
            predicted = max(min(self.gap(j) - 1, self.v[j], v_limit - 1), 0)
            if j in self.cap:  # Its brake light.
                predicted = min(predicted, max(self.cap[j] - 1, 0))
        return min(v, predicted + self.gap(i))

    def noisy(self, i):
        cells = self.config.noisy_cells
        return cells is None or self.x[i] >= self.config.length - cells

    def step(self, actions):
        config = self.config
        self.cap = dict(zip(self.controlled, actions, strict=True))
        speeds = []
        for i in range(len(self.x)):
            v = self.change_speed(i, config.share)
            p = config.p0 if self.v[i] == 0 and config.p0 is not None else config.p
            if self.noisy(i) and self.noise.uniform(self.t, i) < chance(p):
                v = max(v - 1, 0)
            speeds.append(v)
        self.v = speeds
        self.x = [(x + v) % config.length for x, v in zip(self.x, speeds, strict=True)]
        self.t += 1
        return sum(speeds) / len(speeds) / config.v_max

    def observe(self, i):
        """Each observed number as a share of its range."""
        config, cars = self.config, len(self.x)
        length, v_max = config.length, config.v_max

        def seen(j):
            return [self.v[j] / v_max, min(self.gap(j) / (4 * v_max), 1)]

        row = seen(i)
        for k in range(1, config.share + 2):
            row += [*seen(self.ahead(i, k)), self.connected(self.ahead(i, k))]
        row += seen(self.ahead(i, -1))
        if not config.broadcast:
            return row
        stopped = [j for j in range(cars) if self.v[j] == 0]
        nearest = min([(self.x[j] - self.x[i]) % length for j in stopped if j != i], default=length)
        row += [nearest / length, len(stopped) / cars, sum(self.v) / cars / v_max]
        if config.noisy_cells not in (None, 0, length):
            inside = [self.v[j] for j in range(cars) if self.noisy(j)]
            distance = 0 if self.noisy(i) else length - config.noisy_cells - self.x[i]
            row += [self.noisy(i), distance / length, min(distance, 20) / 20]
            row += [min(inside, default=v_max) / v_max, len(inside) / config.noisy_cells]
        return row
