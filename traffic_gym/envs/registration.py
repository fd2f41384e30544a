"""Telling Gymnasium about the tasks."""

import gymnasium

from traffic_gym.tasks.registry import TASKS, env_id


def register_all() -> None:
    for name in TASKS:
        # The envs check call order and actions themselves, so the wrappers would only cost time.
        gymnasium.register(
            env_id(name),
            entry_point="traffic_gym.envs.single:TrafficEnv",
            vector_entry_point="traffic_gym.envs.vector:TrafficVectorEnv",
            kwargs={"task": name},
            order_enforce=False,
            disable_env_checker=True,
        )
