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
    return traffic.reward - 0.3 * (braking**2).mean(axis=1)


traffic_gym.register("Gentle", base="Bottleneck", reward=gentle)


def fine_tuned(task: str, steps: int, episodes: int, seed: int) -> traffic_gym.Evaluation:
    recipe = {"steps": steps, "checkpoints": 5}
    with tempfile.TemporaryDirectory() as folder:
        run = train(task, folder, recipe, seed, start_from="pretrained", episodes=2)
        return traffic_gym.evaluate("Bottleneck", run, episodes)


def main(steps: int = 6_000_000, episodes: int = 200, seed: int = 0) -> traffic_gym.Evaluation:
    """Two agents get the same start, seed and steps, so that only their rewards differ."""
    agent, usual = (fine_tuned(task, steps, episodes, seed) for task in ("Gentle", "Bottleneck"))
    for metric in ("hard_braking", "acceleration_sd", "flow"):
        print(f"{metric}: {agent[metric]}; minus the usual reward's: {(agent - usual)[metric]}")
    return agent - usual


if __name__ == "__main__":
    main()
