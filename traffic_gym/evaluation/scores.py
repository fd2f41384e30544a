"""`evaluate`: scoring a policy over many episodes."""

import math
import warnings
from functools import partial
from typing import Any

import numpy as np

from traffic_gym.baselines.networks.network import NetworkPolicy
from traffic_gym.baselines.privileged import NoControl
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import whole_number
from traffic_gym.core.limits import MAX_ENVS
from traffic_gym.engine.batch.batch import Options
from traffic_gym.engine.factory.tasks import undisturbed
from traffic_gym.engine.task.config import ClosedRoadConfig, FieldValue, disturbances
from traffic_gym.engine.task.registry import env_id
from traffic_gym.engine.task.task import Task
from traffic_gym.envs.argument import EnvArgument, EnvLike, read_env_and_start
from traffic_gym.evaluation.episodes import Episodes, run_episodes
from traffic_gym.evaluation.intervals import UNBOUNDED, Bounds
from traffic_gym.evaluation.metrics.pooled import Pool
from traffic_gym.evaluation.metrics.safety import LONGEST_TTC, MIN_TTC
from traffic_gym.evaluation.metrics.totals import Totals
from traffic_gym.evaluation.metrics.trajectories import JAM_METRICS
from traffic_gym.evaluation.results import Evaluation
from traffic_gym.policies.agent import PolicyLike
from traffic_gym.policies.loader import load, load_and_warn, notes_on

# The baseline `published` imitates the road's uncontrolled drivers. Disturbances (imperfect
# sensors or drivers) can make it far worse, which would flatter every other policy. Gains are then
# measured against its score without them.
UNDISTURBED = "undisturbed published"
_MAX_OVERRIDDEN = 0.05  # The share of steps above which `_override_note` gives its note.
_FORECAST = "forecast1_difference"  # A column that the field `preview` adds.
_SIGNED = ("delay_cost", "motion_cost", "speed_drop")  # Metrics that can be negative.
_SHARES = ("stopped", "controlled_share", "low_ttc", "overridden")  # Metrics from 0 to 1.


def evaluate(
    env: EnvLike,
    policy: PolicyLike | None = None,
    episodes: int = 200,
    seed: int = 0,
    *,
    options: Options = None,
    **fields: FieldValue,
) -> Evaluation:
    """Return each metric's mean and 95% interval. Subtract two results for a paired difference.

    Args:
        env: A task's name or id, or an env. Its wrappers and subclasses apply, which is slow.
        policy: A function of a batch of observations, a torch module, an object with SB3's
            `predict`, an `Agent`, or anything that `load_policy` takes. "none" is the road without
            control. With `controlled=0`, no policy is needed.
        episodes: The number of episodes.
        seed: Episode i is the one that `reset(seed=seed + i)` starts.
        options: Reset options for every episode, such as an exact start.
        **fields: Config fields.

    Example:
        expert = traffic_gym.evaluate("PaceCar", "expert", cars=16)
        print((expert - traffic_gym.evaluate("PaceCar", "published", cars=16))["flow"])
    """
    argument, start = read_env_and_start(env, fields, options)
    return score(argument, load_and_warn(policy, argument), episodes, seed, options=start)


def score(
    on: Task[Any] | EnvArgument,
    policy: Any,
    episodes: int,
    seed: int,
    detailed: bool = True,
    options: Options = None,
    safety: bool = False,
) -> Evaluation:
    """Evaluate a policy on a task or a parsed env argument.

    The return and the metrics in `info` are always measured. `detailed` adds all trajectory
    metrics. `safety` adds only the controlled cars' time to collision and jerk.
    """
    argument = on if isinstance(on, EnvArgument) else EnvArgument(on)
    task, count = argument.task, whole_number("episodes", episodes, 1, MAX_ENVS)
    seed, watch = whole_number("seed", seed, 0), partial(Totals, detailed=detailed, safety=safety)
    policy = load(policy, argument)
    watchers, returns = run_episodes(argument, policy, Episodes(count, seed, options, watch))
    parts = [totals.by_episode() for totals in watchers]
    samples = {name: np.concatenate([part[name] for part in parts])[:count] for name in parts[0]}
    if returns is not None and not np.allclose(returns, samples["return"], rtol=1e-4):
        samples |= _env_returns(argument, returns)
    # A pooled metric is a mean over cars or jams. This maps each to the metric that counts them.
    weights = {m.name: "flow" for m in task.metrics if m.over_episode == "per_car"}
    own = {metric.name for metric in task.metrics}
    jam_metrics = [name for name in JAM_METRICS if name != "jam_alive" or name not in own]
    weights |= {name: "jam_count" for name in jam_metrics if name in samples}
    pools: dict[str, tuple[Pool, ...]] = {}
    for name, weight in weights.items():
        events = np.rint(samples[weight] * (task.config.horizon if weight == "flow" else 1))
        offset = float((name, weight) == ("jam_alive", "jam_count"))
        counts = events * (samples[name] + offset > 0)
        pools[name] = (Pool(((samples[name] + offset) * counts)[None], counts[None], offset),)
        samples[name] = np.where(counts > 0, samples[name], np.nan)
    if detailed and task.scenery.has_jams is False:
        samples |= {name: np.full(count, np.nan) for name in ("jam_count", *jam_metrics)}
    pairing = task.entry.road, task.config.horizon
    seeds = range(seed, seed + count)
    notes = notes_on(policy, task) + _override_note(policy, task, samples)
    notes += _forecast_note(policy, task)
    bounds = {name: _metric_bounds(task, name) for name in samples}
    drives = [totals.drives for totals in watchers if totals.drives is not None]
    return Evaluation(
        *(env_id(task.name), task.config, seeds, samples, pairing, pools, notes, bounds),
        drives=np.concatenate(drives)[:count] if drives else None,
        is_no_control=isinstance(policy, NoControl),
        scenery=task.scenery,
        in_info=tuple(metric.name for metric in task.metrics),
    )


def _metric_bounds(task: Task[Any], metric: str) -> Bounds:
    """Return the range that a metric can take. Rewards and users' own metrics are unbounded."""
    is_own = metric in (own.name for own in task.metrics)
    is_users = is_own and not task.entry.shipped and task.entry.name != "SumoRing"
    if is_users or metric in _SIGNED or metric.endswith("return") or metric.startswith("reward_"):
        return UNBOUNDED
    config = task.config
    most = {
        **dict.fromkeys((*_SHARES, "jam_alive"), 1),
        **dict.fromkeys(("jam_origin", "jam_duration"), config.horizon),
        MIN_TTC: LONGEST_TTC,
        "jam_width": config.cars if isinstance(config, ClosedRoadConfig) else math.inf,
    }
    return 0.0, float(most.get(metric, math.inf))


def preview_note(seconds: float) -> str:
    return f"knows the leader's next {seconds:g} s exactly, which no real car can"


def _forecast_note(policy: Any, task: Task[Any]) -> tuple[str, ...]:
    """Note if a network was trained on the exact forecast that the field `preview` gives."""
    if not (task.entry.shipped and _FORECAST in task.feature_names):
        return ()
    reads_it = isinstance(policy, NetworkPolicy) and _FORECAST in policy.trained_columns
    return (preview_note(task.config.preview),) if reads_it else ()


def _override_note(policy: Any, task: Task[Any], samples: dict[str, Array]) -> tuple[str, ...]:
    """Note if safety limits often override `published`, since the limits alone smooth waves."""
    is_published = task.entry.shipped and getattr(policy, "is_reference", False)
    share = samples["overridden"].mean() if is_published and "overridden" in samples else 0
    note = (
        f"is overridden by the safety bounds in {share:.0%} of its steps. For no control, use none"
    )
    return (note,) if share > _MAX_OVERRIDDEN else ()


def _env_returns(argument: EnvArgument, returns: Array) -> dict[str, Array]:
    """Name the returns: "return" if a subclass changed them, "wrapped_return" if wrappers did."""
    if all(layer.env in argument.shells for layer in argument.layers):
        return {"return": returns}
    warnings.warn(
        "`return` is the bare road's, as in every score. The wrappers' is `wrapped_return`.",
        stacklevel=4,
    )
    return {"wrapped_return": returns}


def undisturbed_reference(task: Task[Any]) -> Task[Any] | None:
    """Return the task without disturbances, for scoring `published`, or None if not needed."""
    differs = disturbances(task.config) and task.agents and "published" in task.baselines()
    return undisturbed(task) if differs else None
