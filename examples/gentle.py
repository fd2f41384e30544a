"""A reward of your own: charge for braking, and see what that buys and costs.

python gentle.py
traffic-gym train gentle:Gentle      # from this folder, the same task by name
"""

import tempfile

import numpy as np

import traffic_gym
from traffic_gym.train import train


def gentle(traffic: traffic_gym.Traffic) -> np.ndarray:
    """The task's reward, less a cost for each car's braking."""
    braking = np.maximum(traffic.last_speed - traffic.speed, 0)
    return traffic.reward - 0.1 * (braking**2).mean(axis=1)


traffic_gym.register("Gentle", base="Bottleneck", reward=gentle)


def main(steps: int = 12_000_000, episodes: int = 200) -> traffic_gym.Evaluation:
    with tempfile.TemporaryDirectory() as folder:
        run = train("Gentle", folder, {"steps": steps, "checkpoints": 5}, episodes=2)
        agent = traffic_gym.evaluate("Bottleneck", run, episodes)
    usual = traffic_gym.evaluate("Bottleneck", "pretrained", episodes)  # From the default reward.
    for metric in ("hard_braking", "acceleration_sd", "flow"):
        print(f"{metric}: {agent[metric]}; minus pretrained: {(agent - usual)[metric]}")
    return agent


if __name__ == "__main__":
    main()
