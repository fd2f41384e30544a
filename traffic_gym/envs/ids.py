"""A task's Gymnasium id."""

import gymnasium

from traffic_gym.engine.registry import TASKS, Entry, env_id


def adopt(entry: Entry) -> None:
    """Register what `register` has checked, here or in the process that sent it."""
    TASKS[entry.name] = entry
    gymnasium.registry.pop(env_id(entry.name), None)
    # The envs check call order and actions themselves, so the wrappers would only cost time.
    gymnasium.register(
        env_id(entry.name),
        entry_point="traffic_gym.envs.single:TrafficEnv",
        vector_entry_point="traffic_gym.envs.vector:TrafficVectorEnv",
        kwargs={"task": entry.address},
        order_enforce=False,
        disable_env_checker=True,
    )
