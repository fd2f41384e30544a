"""Training: the Stable-Baselines3 adapter, recipes, run folders and sweeps."""

from typing import TYPE_CHECKING

from traffic_gym.core.errors import require_extra
from traffic_gym.engine.batch.rows import Reward
from traffic_gym.engine.task.config import FieldValue
from traffic_gym.envs.argument import EnvLike, read_env
from traffic_gym.train.common.inputs import told_observation
from traffic_gym.train.runs.loop import train
from traffic_gym.train.runs.sweeps import sweep

if TYPE_CHECKING:
    from traffic_gym.train.sb3_env import TrafficVecEnv

__all__ = ["make_sb3_env", "sweep", "told_observation", "train"]


def make_sb3_env(
    env: EnvLike,
    num_envs: int = 1,
    seed: int | None = None,
    *,
    reward: Reward | None = None,
    hold: int | None = None,
    interleave: bool = False,
    threads: int = 1,
    render_mode: str | None = None,
    **fields: FieldValue,
) -> "TrafficVecEnv":
    """Make a native SB3 VecEnv with a row for each controlled car, to train one shared policy.

    Args:
        env: A task's name or id, or an env without wrappers, whose settings are taken over.
        num_envs: The number of roads.
        seed: Road i starts from `seed` + i.
        reward: "team", the default, or "local", which counts a row's car and the cars behind it.
        hold: Repeats each action for that many steps (by default 1). The reward is their mean.
        interleave: Makes neighbouring rows different roads, as `evaluate_policy` and
            `EvalCallback` need. Otherwise the cars of a road lie together.
        threads: Shares each step among threads, and changes no result.
        render_mode: None, "rgb_array", "ansi" or "human".
        **fields: Config fields.

    Example:
        PPO("MlpPolicy", make_sb3_env("Cooperative", 8, reward="local"), batch_size=1408)
    """
    require_extra("train", "make_sb3_env", "stable_baselines3")
    from traffic_gym.train.sb3_env import TrafficVecEnv

    given = read_env(env, fields)
    reward, hold = reward or given.reward, given.hold if hold is None else hold
    mode = render_mode or given.render_mode
    rows = TrafficVecEnv(given.bare_task(), num_envs, reward, hold, threads, mode, interleave)
    if seed is not None:
        rows.seed(seed)
    return rows
