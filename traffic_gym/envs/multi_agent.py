"""`parallel_env`, kept apart from its env class because PettingZoo is an optional dependency."""

from typing import TYPE_CHECKING

from traffic_gym.core.errors import require_extra
from traffic_gym.engine.batch.rows import Reward
from traffic_gym.engine.task.config import FieldValue
from traffic_gym.envs.argument import EnvLike, read_env

if TYPE_CHECKING:
    from traffic_gym.envs.parallel import TrafficParallelEnv


def parallel_env(
    env: EnvLike,
    reward: Reward | None = None,
    render_mode: str | None = None,
    *,
    hold: int | None = None,
    **fields: FieldValue,
) -> "TrafficParallelEnv":
    """Make a PettingZoo ParallelEnv with an agent for each controlled car.

    Args:
        env: A task's name or id, or an env without wrappers, whose settings are copied.
        reward: With "team" (the default), all agents share one reward. With "local", each agent
            is rewarded for its own car and the cars behind it.
        render_mode: None, "rgb_array", "ansi" or "human".
        hold: Repeats each action for that many steps (by default 1). The reward is their mean.
        **fields: Config fields.

    Example:
        observations, infos = traffic_gym.parallel_env("Motorway", reward="local").reset(seed=0)
    """
    require_extra("multi", "parallel_env", "pettingzoo")
    from traffic_gym.envs.parallel import TrafficParallelEnv

    resolved = read_env(env, fields)
    reward, hold = reward or resolved.reward, resolved.hold if hold is None else hold
    mode = render_mode or resolved.render_mode
    return TrafficParallelEnv(resolved.bare_task(), reward, mode, hold)
