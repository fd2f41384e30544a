"""A curriculum: the ring fills up as the agent learns. One env serves throughout."""

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import traffic_gym
from traffic_gym.train import make_sb3_env

STAGES = (10, 12, 14, 16)  # Cars. With few, a jam is easy to dissolve.


def main(steps: int = 2_000_000, episodes: int = 200) -> PPO:
    env = VecNormalize(make_sb3_env("PaceCar", num_envs=128, hold=3, horizon=300))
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
    for cars in STAGES:
        env.set_options({"fields": {"cars": cars}})  # They hold from the next reset on.
        model.learn(steps // len(STAGES))  # Each call starts with one.
        print(f"trained with {env.unwrapped.config.cars} cars")

    agent, published = (
        traffic_gym.evaluate("PaceCar", p, episodes, cars=STAGES[-1]) for p in (model, "published")
    )
    print("flow:", agent["flow"], "\nminus published:", (agent - published)["flow"])
    return model


if __name__ == "__main__":
    main()
