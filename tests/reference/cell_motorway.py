"""The two-lane rules of Malerczyk et al., looking around cell by cell."""

from tests.reference.noise import Noise


class Motorway:
    def __init__(self, config, seed, cars, traits):
        self.length, self.noise, self.t = config.length, Noise(seed), 0
        self.x, self.v, self.lane = cars.position.tolist(), cars.speed.tolist(), cars.lane.tolist()
        self.controlled = cars.controlled.nonzero()[0].tolist()
        self.v_max, self.p, self.p0, self.p_change = traits
        self.failed = [0] * len(self.x)
        self.map_cells()

    def map_cells(self):
        self.cells = {place: i for i, place in enumerate(zip(self.lane, self.x, strict=True))}

    def car_at(self, lane, cell):
        return self.cells.get((lane, cell % self.length))

    def look(self, lane, cell, direction, view):
        """The gap to the next car, and that car."""
        for gap in range(view):
            car = self.car_at(lane, cell + direction * (gap + 1))
            if car is not None:
                return gap, car
        return view, None

    def changes_lane(self, i, u, action):
        lane, x = self.lane[i], self.x[i]
        if self.car_at(1 - lane, x) is not None:
            return False
        if action is not None:
            return action // 8 == (1 if lane == 0 else 2)
        ahead, behind = self.look(1 - lane, x, 1, 30)[0], self.look(1 - lane, x, -1, 30)[0]
        if lane == 0:
            wants = self.look(lane, x, 1, 30)[0] < u and ahead >= 3 and behind >= 4
        else:
            wants = ahead >= u and behind >= 3
        return wants and self.noise.uniform(self.t, 2 * i) < self.p_change[i]

    def step(self, actions):
        action, cars = dict(zip(self.controlled, actions, strict=True)), range(len(self.x))
        u = [min(self.v[i] + 1, self.v_max[i]) for i in cars]
        self.lane = [self.lane[i] ^ self.changes_lane(i, u[i], action.get(i)) for i in cars]
        self.map_cells()
        for i in cars:
            s = min(u[i], self.look(self.lane[i], self.x[i], 1, 30)[0])
            if i in action:
                s = min(s, action[i] % 8)
            elif s > 0:
                p = self.p0[i] if self.v[i] == 0 and self.failed[i] < 4 else self.p[i]
                s -= self.noise.uniform(self.t, 2 * i + 1) < p
                self.failed[i] += self.v[i] == 0 and s == 0
            if s > 0:
                self.failed[i] = 0
            self.v[i] = s
        self.x = [(self.x[i] + self.v[i]) % self.length for i in cars]
        self.map_cells()
        self.t += 1
        return sum(self.v) / len(self.v) / 7

    def observe(self, i):
        lane, x = self.lane[i], self.x[i]
        row = [self.v[i] / 7, self.v_max[i] / 7, lane, self.car_at(1 - lane, x) is None]
        for side in (lane, 1 - lane):
            gap, leader = self.look(side, x, 1, 30)
            row += [gap / 30, 1 if leader is None else self.v[leader] / 7]
            gap, follower = self.look(side, x, -1, 16)
            row += [gap / 16, 0 if follower is None else self.v[follower] / 7]
            cars = {k: self.car_at(side, x + k) for k in range(1, 31)}
            stopped = [k for k, car in cars.items() if car is not None and self.v[car] == 0]
            row += [len(stopped) / 30, min(stopped, default=31) / 31]
        return row

    def local_reward(self, i):
        back = range(min(17, self.length))
        near = [self.car_at(lane, self.x[i] - k) for lane in (0, 1) for k in back]
        speeds = [self.v[car] for car in near if car is not None]
        return sum(speeds) / len(speeds) / 7
