"""The shipped tasks: each a road, with its config, baselines and recipes."""

import gymnasium

from traffic_gym.envs.registration import register


def register_shipped() -> None:
    # By path, so that a road is imported only when it is used.
    register("PaceCar", task="traffic_gym.shipped.ring:PaceCar")
    register("Bottleneck", task="traffic_gym.shipped.ring:Bottleneck")
    register("Cooperative", task="traffic_gym.shipped.ring:Cooperative")
    register("Motorway", task="traffic_gym.shipped.motorway:Motorway")
    register("Platoon", task="traffic_gym.shipped.platoon:Platoon")
    register("OpenRoad", task="traffic_gym.shipped.open_road:OpenRoad")
    register("Merge", task="traffic_gym.shipped.merge:Merge")
    # One simulation a process makes no batch, so this ring is an env and a command, not a task.
    gymnasium.register(
        "traffic_gym/SumoRing-v0",
        "traffic_gym.sumo.env:SumoEnv",
        order_enforce=False,
        disable_env_checker=True,
    )
