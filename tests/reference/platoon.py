"""Sections 5.3.2 and 5.3.3 of Shimizu et al., keeping the whole past."""

from tests.reference.noise import Noise

TABLE_1 = {1: [0.4], 2: [0.26667, 0.13333], 3: [0.2, 0.13333, 0.06667], 4: [0.16, 0.12, 0.08, 0.04]}


class Platoon:
    def __init__(self, config, seed, controlled):
        self.config, self.noise, self.controlled = config, Noise(seed), controlled
        cars = config.cars
        self.x = [(cars - 1 - i) * (config.gap + 2) for i in range(cars)]
        self.v = [40.0 if config.leader == "paper" else 80.0] + [80.0] * (cars - 1)
        self.a, self.blocked = [0.0] * cars, [False] * cars
        self.t, self.past = 0, [(self.v, self.gaps())]
        self.leader = self.drive_leader()

    def gaps(self):
        return [None] + [self.x[i - 1] - self.x[i] - 2 for i in range(1, len(self.x))]

    def delayed(self):
        then, cars = self.t - round(self.config.delay * 10), len(self.x)
        return self.past[then] if then >= 0 else ([80.0] * cars, [self.config.gap] * cars)

    def drive_leader(self):
        while self.config.leader == "paper":
            yield 2.4
        until = self.noise.between(-2, 0, 20) * 10
        while True:
            while self.t < until:
                yield 0.0
            goal = self.noise.between(self.t, 30, 70)
            while self.v[0] > goal + 1e-9:
                yield max(-2.4, (goal - self.v[0]) / 0.36)
            until = self.t + self.noise.between(self.t, 0, 5) * 10
            while self.t < until:
                yield 0.0
            while self.v[0] < 80:
                yield 2.4
            until = self.t + self.noise.between(self.t, 5, 25) * 10

    def step(self, actions):
        seen, gaps = self.delayed()[0], self.gaps()
        gains = self.config.gains or TABLE_1[self.config.leaders]
        wanted = [next(self.leader)]
        for i in range(1, len(self.x)):
            pull = sum(a * (seen[i - j] - seen[i]) / 3.6 for j, a in enumerate(gains, 1) if j <= i)
            wanted.append(2.4 if gaps[i] >= 200 else pull)
        for i, action in zip(self.controlled, actions, strict=True):
            wanted[i] = action * (2.4 if action > 0 else 4.8)
        speeds = [min(max(v + 0.36 * a, 0), 80) for v, a in zip(self.v, wanted, strict=True)]
        self.a = [(new - old) / 0.36 for new, old in zip(speeds, self.v, strict=True)]
        self.v = speeds
        for i, v in enumerate(speeds):
            tries = self.noise.uniform(self.t, i) < v / self.config.cell_speed
            self.blocked[i] = tries and i > 0 and self.x[i - 1] - self.x[i] == 2
            self.x[i] += tries and not self.blocked[i]
        self.t += 1
        self.past.append((self.v, self.gaps()))
        return self.reward(self.controlled)

    def reward(self, cars):
        behind, gaps = self.a[min(cars) :], self.gaps()
        costs = [max(10 - gaps[i], gaps[i] - 50, 0) / 10 + 10 * self.blocked[i] for i in cars]
        return -sum(a * a for a in behind) / len(behind) - sum(costs) / len(costs)

    def observe(self, i):
        speeds, gaps = self.delayed()
        leads = [speeds[i - j] - speeds[i] if j <= i else 0 for j in (1, 2, 3, 4)]
        own = [min(gaps[i], 200) / 200, speeds[i] / 80, (self.a[i] + 4.8) / 9.6]
        return [(lead + 80) / 160 for lead in leads] + own
