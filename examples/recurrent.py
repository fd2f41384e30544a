"""A recurrent policy on SmallRing, where the car sees only its neighbours, and not the whole wave.

It needs `pip install sb3-contrib`. Damping a wave pays only minutes later, so on the plain reward
PPO learns to drive flat out. It trains on a shaped reward, and is scored on the plain task.
"""

import numpy as np
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.vec_env import VecNormalize

import traffic_gym
from traffic_gym.train import make_sb3_env


def keep_rolling(traffic: traffic_gym.Traffic) -> np.ndarray:
    """The task's reward, less a cost while the controlled car stands."""
    own_speed = np.take_along_axis(traffic.speed, traffic.agent_car, axis=1)[:, 0]
    return traffic.reward - 0.3 * (own_speed < 0.5)


traffic_gym.register("Rolling", base="SmallRing", reward=keep_rolling)


def main(steps: int = 300_000, episodes: int = 200, seed: int = 10**6) -> RecurrentPPO:
    # No `hold`: a memory that was trained on every third step would run too fast when scored.
    env = VecNormalize(make_sb3_env("Rolling", num_envs=64))
    model = RecurrentPPO(
        "MlpLstmPolicy",
        env,
        learning_rate=0.003,
        n_steps=32,
        batch_size=1024,
        n_epochs=3,
        gamma=0.98,
        ent_coef=0.005,
        policy_kwargs={"lstm_hidden_size": 32, "net_arch": [32]},
        seed=seed,
    )
    model.learn(steps)

    # `evaluate` carries the memory from step to step, and clears it for each episode.
    agent, published = (
        traffic_gym.evaluate("SmallRing", p, episodes) for p in (model, "published")
    )
    print("flow:", agent["flow"], "\nminus published:", (agent - published)["flow"])
    return model


if __name__ == "__main__":
    main()
