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


traffic_gym.register("Gentle", base="PaceCar", reward=gentle)


def main(steps: int = 6_000_000, episodes: int = 500) -> traffic_gym.Evaluation:
    results = {}
    for task in ("PaceCar", "Gentle"):
        with tempfile.TemporaryDirectory() as folder:
            run = train(task, folder, {"steps": steps, "checkpoints": 5}, episodes=2)
            results[task] = traffic_gym.evaluate("PaceCar", run, episodes)
    change = results["Gentle"] - results["PaceCar"]
    for metric in ("hard_braking", "acceleration_sd", "flow"):
        print(f"{metric}: {results['PaceCar'][metric]} by default; the change is {change[metric]}")
    return change


if __name__ == "__main__":
    main()
