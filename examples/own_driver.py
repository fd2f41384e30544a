"""A car-following model of your own on RingRoad, and whether the shipped agent copes with it."""

import numpy as np

import traffic_gym


def optimal_velocity(traffic: traffic_gym.Traffic) -> np.ndarray:
    """Each driver relaxes towards a speed that suits the gap, with a little noise."""
    wanted = 15 * (np.tanh(traffic.gap / 10 - 2) + np.tanh(2)) / 2
    noise = 0.1 * traffic.normal(traffic.config.cars)
    return traffic.speed + 0.6 * (wanted - traffic.speed) + noise


traffic_gym.register(
    "Bando", base="RingRoad", driver=optimal_velocity, top_speed=15, length=750, cars=28
)


def main(episodes: int = 100) -> tuple[traffic_gym.Evaluation, traffic_gym.Evaluation]:
    published = traffic_gym.evaluate("Bando", "published", episodes)
    print(f"Without control: {published['flow']} veh/h, {published['fuel']} g/km")
    change = traffic_gym.evaluate("Bando", "pretrained", episodes) - published
    print(f"pretrained minus published: {change['flow']} veh/h, {change['fuel']} g/km")
    return published, change


if __name__ == "__main__":
    main()
