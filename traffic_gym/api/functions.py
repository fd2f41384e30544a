"""The functions at the top of the package.

`env` is a task's name or id, or an env whose config is taken over; further keywords are config
fields. `policy` is a function of observations, an object with SB3's `predict`, or anything that
`load_policy` takes. With `controlled=0` the road is all human and no policy is needed.
"""

import os
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

from traffic_gym.analysis import density, evaluation, recording
from traffic_gym.api import policies
from traffic_gym.core.errors import require_extra
from traffic_gym.envs.shell import Reward, task_of
from traffic_gym.envs.wrapped import bare_task
from traffic_gym.storage.files import PathLike
from traffic_gym.tasks.base import Task
from traffic_gym.tasks.snapshot import Trace

if TYPE_CHECKING:
    from traffic_gym.envs.parallel import TrafficParallelEnv


def evaluate(
    env: Any, policy: Any = None, episodes: int = 200, seed: int = 0, **fields: Any
) -> evaluation.Evaluation:
    """Each metric's mean and 95% interval over the episodes `seed`, `seed` + 1, ...

    Subtract two results for their paired difference on the same noise.
    """
    task = bare_task(env, fields)
    return evaluation.evaluate(task, _resolve(policy, task), episodes, seed)


def record(
    env: Any,
    policy: Any = None,
    seed: int = 0,
    options: dict[str, Any] | None = None,
    **fields: Any,
) -> Trace:
    """Every car at every step of the episode that `reset(seed=seed, options=options)` starts."""
    task = bare_task(env, fields)
    return recording.record(task, _resolve(policy, task), seed, options)


def density_sweep(
    env: Any,
    policy: Any,
    densities: Iterable[float],
    episodes: int = 20,
    seed: int = 0,
    **fields: Any,
) -> density.DensitySweep:
    """The flow at each density (cars a cell), on the ring or the motorway."""
    policy_for = partial(_resolve, policy)
    return density.density_sweep(bare_task(env, fields), policy_for, densities, episodes, seed)


def load_policy(source: PathLike, env: Any) -> Any:
    """A baseline's name, a run folder, a weights file, an SB3 zip, or "module:factory"."""
    return policies.load(source, task_of(env))


def parallel_env(
    env: Any, reward: Reward = "team", render_mode: str | None = None, **fields: Any
) -> "TrafficParallelEnv":
    """A PettingZoo ParallelEnv with an agent for each controlled car.

    With `reward="local"` an agent is paid for its own car and those behind it.
    """
    require_extra("multi", "parallel_env", "pettingzoo")
    from traffic_gym.envs.parallel import TrafficParallelEnv

    return TrafficParallelEnv(task_of(env, fields), reward, render_mode)


def _resolve(policy: Any, task: Task[Any]) -> Any:
    named = isinstance(policy, str | os.PathLike)
    return policies.load(policy, task) if named else policy
