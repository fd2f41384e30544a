"""A recurrent policy on PaceCar without the broadcast: it must remember where the jam was.

It needs `pip install sb3-contrib`. In its two minutes it only draws level with `published`: it is a
start to improve on. `traffic-gym train PaceCar --set broadcast=false` does better without a memory.
"""

from sb3_contrib import RecurrentPPO
from stable_baselines3.common.vec_env import VecNormalize

import traffic_gym
from traffic_gym.train import make_sb3_env


def main(steps: int = 1_000_000, episodes: int = 200) -> RecurrentPPO:
    # No `hold`: a memory that was trained on every third step would run too fast when scored.
    env = VecNormalize(make_sb3_env("PaceCar", num_envs=64, broadcast=False))
    network = {"lstm_hidden_size": 32, "net_arch": [32]}
    model = RecurrentPPO(
        "MlpLstmPolicy",
        env,
        learning_rate=0.003,
        n_steps=32,
        batch_size=1024,
        n_epochs=3,
        policy_kwargs=network,
        seed=10**6,
    )
    model.learn(steps)

    # `evaluate` carries the memory from step to step, and clears it for each episode.
    agent, published = (
        traffic_gym.evaluate("PaceCar", p, episodes, broadcast=False) for p in (model, "published")
    )
    print("flow:", agent["flow"], "\nminus published:", (agent - published)["flow"])
    return model


if __name__ == "__main__":
    main()
