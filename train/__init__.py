"""Training: the Stable-Baselines3 adapter, recipes, run folders and sweeps."""

from typing import TYPE_CHECKING, Any

from traffic_gym.core.errors import require_extra
from traffic_gym.envs.shell import Reward, task_of
from traffic_gym.train.sweeps import sweep
from traffic_gym.train.training import train

if TYPE_CHECKING:
    from traffic_gym.train.sb3_env import TrafficVecEnv

__all__ = ["make_sb3_env", "sweep", "train"]


def make_sb3_env(
    env: Any,
    num_envs: int = 1,
    seed: int | None = None,
    *,
    reward: Reward = "team",
    hold: int = 1,
    threads: int = 1,
    render_mode: str | None = None,
    **fields: Any,
) -> "TrafficVecEnv":
    """A native SB3 VecEnv of `num_envs` roads with a row for each controlled car.

    All rows train one shared policy. With `reward="local"` a row is paid for its own car and
    those behind it. `hold` repeats each action for that many steps and pays their mean reward.
    """
    require_extra("train", "make_sb3_env", "stable_baselines3")
    from traffic_gym.train.sb3_env import TrafficVecEnv

    rows = TrafficVecEnv(task_of(env, fields), num_envs, reward, hold, threads, render_mode)
    if seed is not None:
        rows.seed(seed)
    return rows
