"""A reward of named terms, and each of them against the penetration rate of controlled cars."""

import matplotlib.pyplot as plt
import numpy as np

import traffic_gym
from traffic_gym import plots


def comfortable(traffic: traffic_gym.Traffic) -> dict[str, np.ndarray]:
    """Cars served, less a cost for each controlled car's braking."""
    braking = np.maximum(traffic.last_speed - traffic.speed, 0)
    own_braking = np.take_along_axis(braking, traffic.agent_car, axis=1)
    return {"served": traffic.reward, "braking": -0.1 * own_braking**2}


# Enough slots for half of the cars in a long jam.
traffic_gym.register("Comfortable", base="Merge", reward=comfortable, controlled=128)


def main(episodes: int = 100, out: str = "penetration.png") -> traffic_gym.Comparison:
    found = traffic_gym.compare(
        "Comfortable",
        ["published", "expert", "pretrained"],
        vary={"p_controlled": [0, 0.05, 0.1, 0.2, 0.35, 0.5]},
        episodes=episodes,
    )
    figure, axes = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
    for ax, metric in zip(axes, ("flow", "reward_served", "reward_braking"), strict=True):
        plots.comparison(found, metric, ax)
    figure.savefig(out)
    print(found.markdown("flow"))
    return found


if __name__ == "__main__":
    main()
