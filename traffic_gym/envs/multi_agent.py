"""The functions that make envs for PettingZoo, TorchRL and BenchMARL, which are all optional."""

from typing import TYPE_CHECKING

from traffic_gym.core.errors import require_extra, whole_number
from traffic_gym.engine.batch.rows import Reward, checked_reward
from traffic_gym.engine.task.config import FieldValue
from traffic_gym.envs.argument import EnvLike, read_env

if TYPE_CHECKING:
    from traffic_gym.envs.benchmarl_task import TrafficTask
    from traffic_gym.envs.parallel import TrafficParallelEnv
    from traffic_gym.envs.torchrl_env import TrafficTorchRLEnv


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


def torchrl_env(
    env: EnvLike,
    num_envs: int = 1,
    seed: int | None = None,
    *,
    reward: Reward | None = None,
    hold: int | None = None,
    threads: int = 1,
    render_mode: str | None = None,
    **fields: FieldValue,
) -> "TrafficTorchRLEnv":
    """Make a batched TorchRL env, whose group `agents` has an axis for the controlled cars.

    The group holds `observation`, `action` and `reward`, and with discrete actions `action_mask`.
    On an open road, `filled` marks the rows that hold a car, and `new_car` those whose car has
    just come. Beside the group stands the global `state`. The env's `reset` also takes `seed` and
    `options`, as Gymnasium's does.

    Args:
        env: A task's name or id, or an env without wrappers, whose settings are copied.
        num_envs: The number of roads, which is the batch size.
        seed: Road i starts from `seed` + i.
        reward: "team", the default, or "local", which counts a car and the cars behind it.
        hold: Repeats each action for that many steps (by default 1). The reward is their mean.
        threads: Shares each step among threads, and changes no result.
        render_mode: None, "rgb_array", "ansi" or "human".
        **fields: Config fields.

    Example:
        rollout = traffic_gym.torchrl_env("Motorway", 256, reward="local").rollout(100)
    """
    require_extra("torchrl", "torchrl_env", "torchrl")
    from traffic_gym.envs.torchrl_env import TrafficTorchRLEnv

    resolved = read_env(env, fields)
    reward, hold = reward or resolved.reward, resolved.hold if hold is None else hold
    mode = render_mode or resolved.render_mode
    return TrafficTorchRLEnv(resolved.bare_task(), num_envs, seed, reward, hold, threads, mode)


def benchmarl_task(
    env: EnvLike,
    *,
    reward: Reward | None = None,
    hold: int | None = None,
    threads: int = 1,
    **fields: FieldValue,
) -> "TrafficTask":
    """Make the task for a BenchMARL experiment, which then trains on `torchrl_env`.

    The arguments are those of `torchrl_env`. The experiment chooses the roads' number and seed.

    Example:
        task = traffic_gym.benchmarl_task("Motorway", reward="local", controlled="all")
        Experiment(task, algorithm_config, model_config, seed, experiment_config).run()
    """
    require_extra("benchmarl", "benchmarl_task", "benchmarl")
    from traffic_gym.envs.benchmarl_task import TrafficTask

    resolved = read_env(env, fields)
    task, hold = resolved.bare_task(), resolved.hold if hold is None else hold
    reward = checked_reward(reward or resolved.reward, task)
    return TrafficTask(task, reward, whole_number("hold", hold, 1), threads)
