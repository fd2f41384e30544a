"""Stable-Baselines3's PPO on Convoy-v1, whose continuous action needs a small first deviation."""

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import traffic_gym
from traffic_gym.train import make_sb3_env


def main(steps: int = 4_000_000, episodes: int = 200) -> PPO:
    env = VecNormalize(make_sb3_env("Convoy-v1", num_envs=128, hold=3, reward="local"), gamma=0.98)
    # With the usual deviation of 1, a car is thrown between its bounds and learns full throttle.
    policy = {"log_std_init": -2.3, "net_arch": [32, 32]}
    settings = {"learning_rate": 0.001, "n_steps": 32, "batch_size": 2048, "n_epochs": 3}
    model = PPO("MlpPolicy", env, policy_kwargs=policy, gamma=0.98, seed=10**6, **settings)
    model.learn(steps)

    agent, none = (traffic_gym.evaluate("Convoy-v1", p, episodes) for p in (model, "none"))
    for metric in ("return", "fuel", "flow"):
        print(f"{metric} minus none:", (agent - none)[metric])
    return model


if __name__ == "__main__":
    main()
