"""The functions at the top of the package."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from traffic_gym.agents.agent import PolicyLike, PolicySource
from traffic_gym.analysis import density, evaluation, recording
from traffic_gym.analysis.evaluation import Evaluation
from traffic_gym.api import policies
from traffic_gym.core.errors import InputError, require_extra
from traffic_gym.envs.argument import EnvArgument, EnvLike, read_env
from traffic_gym.envs.shell import Reward
from traffic_gym.tasks.batch import Options
from traffic_gym.tasks.config import Fields, FieldValue
from traffic_gym.tasks.trace import Trace

if TYPE_CHECKING:
    from traffic_gym.envs.parallel import TrafficParallelEnv


def evaluate(
    env: EnvLike,
    policy: PolicyLike | None = None,
    episodes: int = 200,
    seed: int = 0,
    *,
    options: Options = None,
    **fields: FieldValue,
) -> Evaluation:
    """Each metric's mean and 95% interval. Subtract two results for their paired difference.

    Args:
        env: A task's name or id, or an env. Wrappers and subclasses are played through, slowly.
        policy: A function of a batch of observations, a torch module, an object with SB3's
            `predict`, an `Agent`, or anything that `load_policy` takes. With `controlled=0` the
            road is all human, and none is needed.
        episodes: How many to play.
        seed: Episode i is the one that `reset(seed=seed + i)` starts.
        options: Reset options for every episode, such as an exact start.
        **fields: Config fields.

    Example:
        expert = traffic_gym.evaluate("PaceCar", "expert", cars=16)
        print((expert - traffic_gym.evaluate("PaceCar", "published", cars=16))["flow"])
    """
    argument, start = _read(env, fields, options)
    resolved = policies.resolve(policy, argument)
    return evaluation.evaluate(argument, resolved, episodes, seed, options=start)


def record(
    env: EnvLike,
    policy: PolicyLike | None = None,
    seed: int = 0,
    options: Options = None,
    **fields: FieldValue,
) -> Trace:
    """Every car at every step of one episode.

    Args:
        env: As in `evaluate`.
        policy: As in `evaluate`.
        seed: The episode is the one that `reset(seed=seed, options=options)` starts.
        options: Reset options, such as an exact start.
        **fields: Config fields.

    Example:
        table = traffic_gym.record("PaceCar", "expert", horizon=300).table(units="si")
    """
    argument, start = _read(env, fields, options)
    return recording.record(argument, policies.resolve(policy, argument), seed, start)


def density_sweep(
    env: EnvLike,
    policy: PolicyLike | None,
    densities: Iterable[float],
    episodes: int = 20,
    seed: int = 0,
    **fields: FieldValue,
) -> density.DensitySweep:
    """The flow at each density, on a road that no car enters or leaves.

    Args:
        env: As in `evaluate`.
        policy: As in `evaluate`.
        densities: Cars a cell, each above 0 and up to 1.
        episodes: How many to play at each density.
        seed: The first episode's seed.
        **fields: Config fields.

    Example:
        traffic_gym.density_sweep("PaceCar", "expert", [0.1, 0.2, 0.3]).flow
    """
    if "cars" in fields:
        raise InputError("cars: the densities decide how many there are.", "cars")
    policy_for = partial(policies.resolve, policy)
    return density.density_sweep(read_env(env, fields), policy_for, densities, episodes, seed)


def load_policy(source: PolicySource, env: EnvLike) -> Any:
    """The policy that a name or a path stands for.

    Args:
        source: A baseline's name, a run folder, a weights file, an SB3 zip (which is unpickled,
            so trust it), or "module:factory", where `factory(env)` returns the policy.
        env: The task or env that it is to drive.

    Returns:
        A policy with `predict`; from a factory, whatever that returns.

    Example:
        action = traffic_gym.load_policy("runs/pace", env)(observation)
    """
    return policies.load_for_user(source, read_env(env))


def parallel_env(
    env: EnvLike, reward: Reward | None = None, render_mode: str | None = None, **fields: FieldValue
) -> "TrafficParallelEnv":
    """A PettingZoo ParallelEnv with an agent for each controlled car.

    Args:
        env: A task's name or id, or an env without wrappers, whose settings are taken over.
        reward: "team", the default, or "local": an agent's own car and those behind it.
        render_mode: None, "rgb_array", "ansi" or "human".
        **fields: Config fields.

    Example:
        observations, infos = traffic_gym.parallel_env("Motorway", reward="local").reset(seed=0)
    """
    require_extra("multi", "parallel_env", "pettingzoo")
    from traffic_gym.envs.parallel import TrafficParallelEnv

    argument = read_env(env, fields)
    if argument.hold > 1:
        raise InputError(f"env: it holds actions for {argument.hold} steps, which this cannot.")
    mode = render_mode or argument.render_mode
    return TrafficParallelEnv(argument.bare_task(), reward or argument.reward, mode)


def _read(env: EnvLike, fields: Fields, options: Options) -> tuple[EnvArgument, Options]:
    """The argument, with the fields of `options` too, and the rest of those."""
    if not isinstance(options or {}, Mapping) or not isinstance(
        (options or {}).get("fields", {}), Mapping
    ):
        raise InputError(f"options: {options!r} is not allowed. Use a dict, as reset takes.")
    start = dict(options or {})
    more = start.pop("fields", {})
    if twice := [name for name in more if fields.get(name, more[name]) != more[name]]:
        raise InputError(f"{twice[0]}: it is given twice, as a keyword and in options.")
    return read_env(env, {**more, **fields}), start
