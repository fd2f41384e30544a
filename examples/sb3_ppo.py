"""Stable-Baselines3's PPO on PaceCar, scored beside the paper's rule."""

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import traffic_gym
from traffic_gym.train import make_sb3_env


def main(steps: int = 2_000_000, episodes: int = 200) -> PPO:
    # Held actions let it explore a lasting slowdown, and short episodes show it more jams.
    # The seed is far from those that it is scored on.
    env = VecNormalize(make_sb3_env("PaceCar", num_envs=128, hold=3, horizon=400))
    model = PPO(
        "MlpPolicy",
        env,
        learning_rate=0.002,
        n_steps=32,
        batch_size=1024,
        n_epochs=3,
        ent_coef=0.01,
        seed=10**6,
    )
    model.learn(steps)

    # The model still holds its VecNormalize, so that is applied.
    agent = traffic_gym.evaluate("PaceCar", model, episodes)
    published = traffic_gym.evaluate("PaceCar", "published", episodes)
    print("flow:", agent["flow"], "\nminus published:", (agent - published)["flow"])
    return model


if __name__ == "__main__":
    main()
