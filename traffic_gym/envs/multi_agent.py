"""`parallel_env`, kept apart from its env class because PettingZoo is an optional dependency."""

from typing import TYPE_CHECKING

from traffic_gym.core.errors import InputError, require_extra
from traffic_gym.engine.batch.rows import Reward
from traffic_gym.engine.task.config import FieldValue
from traffic_gym.envs.argument import EnvLike, read_env

if TYPE_CHECKING:
    from traffic_gym.envs.parallel import TrafficParallelEnv


def parallel_env(
    env: EnvLike, reward: Reward | None = None, render_mode: str | None = None, **fields: FieldValue
) -> "TrafficParallelEnv":
    """Make a PettingZoo ParallelEnv with an agent for each controlled car.

    Args:
        env: A task's name or id, or an env without wrappers, whose settings are copied.
        reward: "team", the default, or "local": for an agent's own car and the cars behind it.
        render_mode: None, "rgb_array", "ansi" or "human".
        **fields: Config fields.

    Example:
        observations, infos = traffic_gym.parallel_env("Motorway", reward="local").reset(seed=0)
    """
    require_extra("multi", "parallel_env", "pettingzoo")
    from traffic_gym.envs.parallel import TrafficParallelEnv

    argument = read_env(env, fields)
    if argument.hold > 1:
        raise InputError(f"env: it has action repeat (hold={argument.hold}), which this has not.")
    mode = render_mode or argument.render_mode
    return TrafficParallelEnv(argument.bare_task(), reward or argument.reward, mode)
