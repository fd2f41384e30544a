"""Adding tasks to this package's registry and to Gymnasium's."""

import gymnasium

from traffic_gym.engine.task.registry import TASKS, Entry, env_id


def taken_id(name: str) -> str | None:
    """Return the Gymnasium id registered for a task name in any letter case, or None."""
    return next((id for id in gymnasium.registry if id.lower() == env_id(name).lower()), None)


def register_entry(entry: Entry) -> None:
    """Register an entry that `register` has checked, replacing any task of the same name."""
    for name in [name for name in TASKS if name.lower() == entry.name.lower()]:
        del TASKS[name]
    TASKS[entry.name] = entry
    if taken := taken_id(entry.name):
        del gymnasium.registry[taken]
    # The envs check call order and actions themselves, so Gymnasium's wrappers only cost time.
    gymnasium.register(
        env_id(entry.name),
        entry_point="traffic_gym.envs.single:TrafficEnv",
        vector_entry_point="traffic_gym.envs.vector:TrafficVectorEnv",
        kwargs={"task": entry.address},
        order_enforce=False,
        disable_env_checker=True,
    )
