"""A planner that learns nothing: it tries each speed on copies of the road, with fresh noise."""

import gymnasium as gym
import numpy as np

import traffic_gym
from traffic_gym import baselines

FUTURES = 48  # For each speed.
COMMITS, LOOKS = 5, 80  # It keeps a speed for so many steps, and judges it over so many.


class Planner:
    def __init__(self, env: gym.Env) -> None:
        self.road = env.unwrapped  # Reading it makes `evaluate` play on this very env.
        self.speeds = np.arange(env.action_space.n).repeat(FUTURES)
        fields = {**self.road.config.model_dump(), "horizon": 10**6}
        self.model = gym.make_vec(env.spec.id, len(self.speeds), **fields)
        self.expert = baselines.make("expert", self.model)

    def reseed(self, seed: int) -> None:
        self.random, self.steps = np.random.default_rng(seed), 0

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        if self.steps % COMMITS == 0:
            self.speed = self.plan()
        self.steps += 1
        return np.full(len(observations), self.speed)

    def plan(self) -> int:
        # All speeds meet the same futures, and none of these is the one that will come.
        seeds = np.resize(self.random.integers(2**62, size=FUTURES), len(self.speeds))
        observations = self.model.set_state(self.road.get_state(), seed=seeds.tolist())
        returns = np.zeros(len(self.speeds))
        for step in range(LOOKS):
            actions = self.speeds if step < COMMITS else self.expert(observations)
            observations, rewards, *_ = self.model.step(actions)
            returns += rewards
        return int(returns.reshape(-1, FUTURES).mean(axis=1).argmax())


def main(episodes: int = 40, horizon: int = 1000) -> traffic_gym.Evaluation:
    env = gym.make("traffic_gym/PaceCar-v0", horizon=horizon)
    planner, expert = (traffic_gym.evaluate(env, p, episodes) for p in (Planner(env), "expert"))
    print(f"flow: planner {planner['flow']}, expert {expert['flow']}")
    print("planner minus expert:", (planner - expert)["flow"])
    return planner


if __name__ == "__main__":
    main()
