"""Searching the constants of a rule for a task's return."""

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from traffic_gym.baselines.tunable import Ranges
from traffic_gym.baselines.tuned_rule import RuleLike, TunedRule, check_constants, shipped_rule
from traffic_gym.core.arrays import Array, read_only
from traffic_gym.core.errors import InputError, refused, whole_number
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.making.making import acting_as, stored_fields
from traffic_gym.engine.probing.probe import warn_of_faults
from traffic_gym.engine.stepping.allocation import batch_bytes
from traffic_gym.engine.task.config import FieldValue
from traffic_gym.engine.task.registry import env_id
from traffic_gym.engine.task.running_means import RunningMeans
from traffic_gym.engine.task.task import Task
from traffic_gym.engine.task.view import View
from traffic_gym.envs.argument import EnvLike, task_of
from traffic_gym.train.common.learner import MAX_SEED, episode_seed
from traffic_gym.train.search.playing import play_candidates
from traffic_gym.train.search.racing import Round, race

_DIGITS = 4  # Of a range. Candidates are rounded, so printed constants give the same return.
_MOST_EFFORT = 100
_BYTES_AT_ONCE = 256 * 2**20
_STREAM = 2**36  # Of seeds, above those of any training run.


def tune(
    env: EnvLike,
    rule: RuleLike,
    /,
    ranges: Mapping[str, Sequence[float]] | None = None,
    *,
    seed: int = 0,
    effort: float = 1,
    **fields: FieldValue,
) -> TunedRule:
    """Search a rule's constants for the highest return, on seeds that no evaluation uses.

    Args:
        env: A task's name or id, or an env without wrappers.
        rule: A baseline's name, or a function `rule(view, **constants)` that returns actions. Each
            constant is an array of `view.shape`, since every env tries another candidate.
        ranges: The lowest and highest value of each constant. A baseline brings its own, which
            these replace.
        seed: The search's.
        effort: Scales its rounds and episodes. At 1 it plays about 15,000 episodes.
        **fields: Config fields.

    Example:
        def steady(view, level):
            return np.rint(level).astype(int)

        best = traffic_gym.tune("SmallRing", steady, {"level": (0, 15)})
        traffic_gym.evaluate("SmallRing", best)
    """
    return tune_task(task_of(env, fields), rule, ranges, seed, effort)


def tune_task(
    task: Task[Any], rule: RuleLike, ranges: Any, seed: int, effort: float, **about: Any
) -> TunedRule:
    """`about` goes into the result's file."""
    seed, rounds = whole_number("seed", seed, 0, MAX_SEED), _rounds(effort)
    if not task.agents:
        raise refused("controlled", "tuning needs at least 1 controlled car.")
    function, spans, guess = _resolved(task, rule, {} if ranges is None else ranges)
    rule = rule.lower() if isinstance(rule, str) else rule
    actor = None if isinstance(rule, str) else task.entry.actor
    warn_of_faults(task)
    played, (low, high) = acting_as(task, actor), np.array(list(spans.values())).T

    def constants(points: Array) -> dict[str, Array]:
        values = (low + points * (high - low)).T
        return {name: _rounded(own, *spans[name]) for name, own in zip(spans, values, strict=True)}

    def returns(points: Array, episodes: range) -> Array:
        first = episode_seed(seed, _STREAM)
        at_once = max(_BYTES_AT_ONCE // batch_bytes(played, len(points)), 1)
        parts = (episodes[at : at + at_once] for at in range(0, len(episodes), at_once))
        seeds = (range(first + part.start, first + part.stop) for part in parts)
        return np.hstack([_play(played, function, constants(points), some) for some in seeds])

    random = np.random.default_rng(seed)
    guessed = np.array([guess.get(name, np.mean(spans[name])) for name in spans])
    first = _first_points((guessed - low) / (high - low), rounds[0].new, random)
    winner = race(returns, rounds, first, random, f"Tuning on {task.name}")
    best = {name: float(value[0]) for name, value in constants(winner.point[None]).items()}
    about = {"env": env_id(task.name), **about, "config": stored_fields(task), "ranges": spans}
    about |= {"seed": seed, "effort": effort, "return": winner.score}
    own = {"module": task.entry.module, "actions": actor}
    return TunedRule(task, rule, best, about | {key: v for key, v in own.items() if v})


def _first_points(guess: Array, count: int, random: np.random.Generator) -> Array:
    """The guess, a quarter of the points near it, and the others anywhere."""
    points = random.uniform(size=(count, len(guess)))
    points[: count // 4] = guess + 0.3 * (points[: count // 4] - guess)
    points[0] = guess
    return points


def _rounds(effort: object) -> list[Round]:
    if (
        isinstance(effort, bool)
        or not isinstance(effort, Real)
        or not 0 < float(effort) <= _MOST_EFFORT
    ):
        raise refused("effort", f"{effort!r} is not allowed. Use a number above 0, up to 100.")
    root = math.sqrt(effort)

    def scaled(count: int) -> int:
        return math.ceil(count * root)

    return [
        Round(0, max(scaled(256), 32), scaled(2)),
        *[Round(16, 48, scaled(4))] * scaled(12),
        *[Round(16, 32, scaled(20))] * scaled(8),
        Round(8, 0, math.ceil(400 * float(effort))),
    ]


def _resolved(
    task: Task[Any], rule: RuleLike, ranges: Any
) -> tuple[Callable[..., Array], Ranges, Mapping[str, float]]:
    """The rule's function, the range of each constant, and its values before any tuning."""
    if not isinstance(ranges, Mapping):
        raise refused("ranges", f'{ranges!r} is not allowed. Use a dict, such as {{"a": (0, 1)}}.')
    spans = {name: _span(name, given) for name, given in ranges.items()}
    guess: Mapping[str, float] = {}
    if isinstance(rule, str):
        shipped = shipped_rule(task, rule)
        rule, spans, guess = shipped.function, {**shipped.ranges, **spans}, shipped.first_guess
    if not callable(rule):
        raise InputError(f"rule: {rule!r} is not allowed. Use a baseline's name, or a function.")
    if not spans:
        raise refused("ranges", "give the lowest and highest value of at least one constant.")
    check_constants(rule, spans)
    return rule, spans, guess


def _span(name: str, given: Any) -> tuple[float, float]:
    ends = list(given) if isinstance(given, tuple | list | np.ndarray) else []
    numbers = all(isinstance(end, Real) and not isinstance(end, bool) for end in ends)
    if len(ends) != 2 or not numbers or not -math.inf < ends[0] < ends[1] < math.inf:
        raise refused("ranges", f"{name}: {given!r} is no range. Use two finite numbers, rising.")
    return float(ends[0]), float(ends[1])


def _rounded(values: Array, low: float, high: float) -> Array:
    return values.round(_DIGITS - math.ceil(math.log10(high - low))).clip(low, high)


def _play(
    task: Task[Any], function: Callable[..., Array], constants: dict[str, Array], seeds: range
) -> Array:
    """(candidate, episode) returns. Each constant has a value for each candidate."""
    by_env = {name: values.repeat(len(seeds)) for name, values in constants.items()}
    batch = Batch(task, len(next(iter(by_env.values()))))
    by_car = {name: read_only(v[:, None].repeat(task.agents, 1)) for name, v in by_env.items()}
    random, name = np.random.default_rng(seeds.start), getattr(function, "__name__", "it")

    def act(observations: Array, means: RunningMeans) -> Array:
        seen = batch.base_observations() if task.entry.observer else observations
        actions = function(View(task, seen, random, means), **by_car)
        try:
            return batch.check(actions)
        except InputError as error:
            raise InputError(f"rule: {name} returned a wrong {error}") from None

    return play_candidates(batch, seeds, act)
