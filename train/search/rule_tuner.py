"""`tune`: searching a rule's constants for the highest return on a task."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from traffic_gym.baselines.tuned_rule import RuleLike, TunedRule, check_constants, shipped_rule
from traffic_gym.core.arrays import Array, read_only
from traffic_gym.core.errors import InputError, refused, whole_number
from traffic_gym.core.job_pool import Job, JobPool
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.compiler.jit import VECTOR
from traffic_gym.engine.factory.tasks import stored_fields, with_actions_of
from traffic_gym.engine.probe import warn_of_faults
from traffic_gym.engine.runtime.memory import batch_bytes
from traffic_gym.engine.task.config import FieldValue
from traffic_gym.engine.task.registry import env_id
from traffic_gym.engine.task.running_means import RunningMeans
from traffic_gym.engine.task.task import Task
from traffic_gym.engine.task.view import View
from traffic_gym.envs.argument import EnvLike, task_of
from traffic_gym.train.common.learner import MAX_SEED, UNSET, episode_seed, pool_arguments
from traffic_gym.train.search.generations import play_candidates
from traffic_gym.train.search.race import Round, race

_DIGITS = 4  # Candidates are rounded, so printed constants give the same return.
_LARGEST = 1e100  # The largest magnitude allowed for the end of a range.
_LOG_RATIO = 1000  # A range whose high / low is at least this is searched on a log scale.
_MAX_EFFORT = 100
_BYTES_AT_ONCE = 256 * 2**20
_STREAM = 2**36  # Tuning's block of episode seeds, above those of any training run.


def tune(
    env: EnvLike,
    rule: RuleLike,
    /,
    ranges: Mapping[str, float | Sequence[float | str]] | None = None,
    *,
    seed: int = 0,
    effort: float = 1,
    workers: int | None = UNSET,
    scheduler: str | None = UNSET,
    **fields: FieldValue,
) -> TunedRule:
    """Search a rule's constants for the highest return, on seeds that no evaluation uses.

    Args:
        env: A task's name or id, or an env without wrappers.
        rule: A baseline's name, or a function `rule(view, **constants)` that returns actions. Each
            constant is an array of `view.shape`, since every env tries another candidate.
        ranges: The lowest and highest value of each constant. A baseline brings its own, which
            these replace. One number holds a constant fixed. `(low, high, "log")` is searched on a
            log scale, as is any range whose high is at least 1,000 times a positive low.
        seed: The seed of the search.
        effort: Scales the search's rounds and episodes. At 1 it plays about 15,000 episodes.
        workers: The number of processes, including this one. By default, a long search uses all
            cores, unless it runs your own code. The result does not depend on the number.
        scheduler: A Dask scheduler's address, to use in place of local workers.
        **fields: Config fields.

    Example:
        def steady(view, level):
            return np.rint(level).astype(int)

        best = traffic_gym.tune("SmallRing", steady, {"level": (0, 15)})
        traffic_gym.evaluate("SmallRing", best)
    """
    workers, scheduler = pool_arguments(env, fields, workers=workers, scheduler=scheduler)
    return tune_task(task_of(env, fields), rule, ranges, seed, effort, workers, scheduler)


def tune_task(
    task: Task[Any],
    rule: RuleLike,
    ranges: Any,
    seed: int,
    effort: float,
    workers: int | None,
    scheduler: str | None,
    **about: Any,
) -> TunedRule:
    """Do what `tune` does, for a task that is already made. `about` is saved with the result."""
    seed, rounds = whole_number("seed", seed, 0, MAX_SEED), _rounds(effort)
    if not task.agents:
        raise refused("controlled", "tuning needs at least 1 controlled car.")
    function, spans, guess = _resolve_rule(task, rule, {} if ranges is None else ranges)
    rule = rule.lower() if isinstance(rule, str) else rule
    actor = None if isinstance(rule, str) else task.entry.actor
    warn_of_faults(task)
    played, searched = with_actions_of(task, actor), [n for n, s in spans.items() if s.low < s.high]

    def constants(points: Array) -> dict[str, Array]:
        shares = dict(zip(searched, points.T, strict=True))
        return {name: s.at(shares.get(name, np.zeros(len(points)))) for name, s in spans.items()}

    pool = JobPool(workers, scheduler, task.entry.has_users_code or not isinstance(rule, str))
    player = _Player(played, function, pool)

    def returns(groups: list[Array], episodes: range) -> Iterator[Array]:
        first = episode_seed(seed, _STREAM) + episodes.start
        return player.returns([*map(constants, groups)], range(first, first + len(episodes)))

    random = np.random.default_rng(seed)
    guessed = [spans[name].share_of(guess[name]) if name in guess else 0.5 for name in searched]
    first = _first_points(np.array(guessed), rounds[0].new, random)
    with pool:
        winner = race(returns, rounds, first, random, f"Tuning on {task.name}")
    best = {name: float(value[0]) for name, value in constants(winner.point[None]).items()}
    for name in (name for name in searched if name in (ranges or ())):
        spans[name].warn_at_an_edge(name, best[name])
    about = {"env": env_id(task.name), **about, "config": stored_fields(task)}
    about["ranges"] = {name: span.stored() for name, span in spans.items()}
    about |= {"seed": seed, "effort": effort, "return": winner.score}
    own = {"module": task.entry.module, "actions": actor}
    return TunedRule(task, rule, best, about | {key: v for key, v in own.items() if v})


class _Range(NamedTuple):
    """The values that tuning tries for one constant. Equal ends hold it fixed."""

    low: float
    high: float
    is_log: bool = False

    @classmethod
    def read(cls, name: str, given: Any) -> Self:
        ends: list[Any] = list(given) if isinstance(given, tuple | list | np.ndarray) else [given]
        if is_log := len(ends) == 3 and str(ends[2]).lower() == "log":
            ends.pop()
        are_real = all(isinstance(e, Real) and not isinstance(e, bool) for e in ends)
        numbers = are_real and all(abs(e) <= _LARGEST for e in ends)
        is_range = numbers and len(ends) in (1, 2)
        if not (is_range and (ends[-1] - ends[0] >= 1 / _LARGEST or ends[0] == ends[-1])):
            raise refused(
                "ranges",
                f"{name}: {given!r} is no range. Use two finite numbers, rising and within "
                f"+-{_LARGEST:g}; or one, to hold it fixed.",
            )
        low, high = float(ends[0]), float(ends[-1])
        if is_log and low <= 0:
            raise refused("ranges", f"{name}: a log scale needs two numbers above 0.")
        return cls(low, high, is_log or 0 < _LOG_RATIO * low <= high)

    def at(self, shares: Array) -> Array:
        """Map `shares` from 0 to 1 onto rounded values from `low` to `high`."""
        low, high = self.low, self.high
        if low == high:
            return np.full(len(shares), low)
        if self.is_log:
            exact = np.exp(math.log(low) + shares * (math.log(high) - math.log(low)))
            return np.clip([float(f"{value:.{_DIGITS}g}") for value in exact], low, high)
        return (low + shares * (high - low)).round(self._decimals).clip(low, high)

    def share_of(self, value: float) -> float:
        low, high, scaled = self.low, self.high, value
        if self.is_log:
            low, high, scaled = map(math.log, (low, high, max(value, low)))
        return (scaled - low) / (high - low)

    def warn_at_an_edge(self, name: str, best: float) -> None:
        for end in (self.low, self.high):
            rounding = end * 10.0 ** (1 - _DIGITS) if self.is_log else 10.0**-self._decimals
            if abs(best - end) <= 1.001 * rounding:
                warnings.warn(
                    f"ranges: {name} ended at {best:g}, at the edge {end:g} of its range or within "
                    f"the rounding of {rounding:g}. Try a range around that value, or a log scale.",
                    stacklevel=4,
                )

    def stored(self) -> tuple[Any, ...]:
        return self.low, self.high, *["log"] * self.is_log

    @property
    def _decimals(self) -> int:
        return _DIGITS - math.ceil(math.log10(self.high - self.low))


def _first_points(guess: Array, count: int, random: np.random.Generator) -> Array:
    """Return the first round's points: the guess, a quarter near it, and the rest uniform."""
    points = random.uniform(size=(count, len(guess)))
    points[: count // 4] = guess + 0.3 * (points[: count // 4] - guess)
    points[0] = guess
    return points


def _rounds(effort: float) -> list[Round]:
    is_number = isinstance(effort, Real) and not isinstance(effort, bool)
    if not (is_number and 0 < float(effort) <= _MAX_EFFORT):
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


def _resolve_rule(
    task: Task[Any], rule: RuleLike, ranges: Any
) -> tuple[Callable[..., Array], dict[str, _Range], Mapping[str, float]]:
    """Return the rule's function, each constant's range, and the constants' untuned values."""
    if not isinstance(ranges, Mapping):
        raise refused("ranges", f'{ranges!r} is not allowed. Use a dict, such as {{"a": (0, 1)}}.')
    spans = {name: _Range.read(name, given) for name, given in ranges.items()}
    guess: Mapping[str, float] = {}
    if isinstance(rule, str):
        shipped = shipped_rule(task, rule)
        for name in spans.keys() - shipped.ranges.keys():
            check_constants(shipped.function, {**shipped.ranges, **spans})
            raise refused("ranges", f"{name} has no effect on this {task.name}. Leave it out.")
        own = {n: _Range(float(r[0]), float(r[1]), "log" in r) for n, r in shipped.ranges.items()}
        rule, spans, guess = shipped.function, own | spans, shipped.first_guess
    if not callable(rule):
        raise InputError(f"rule: {rule!r} is not allowed. Use a baseline's name, or a function.")
    if not any(span.low < span.high for span in spans.values()):
        raise refused("ranges", "give the lowest and highest value of at least one constant.")
    check_constants(rule, spans)
    return rule, spans, guess


class _Player:
    """Plays a rule with many sets of constants on a pool, with the same result for any pool."""

    def __init__(self, task: Task[Any], function: Callable[..., Array], pool: JobPool) -> None:
        self._task, self._function, self._pool = task, function, pool
        # A rule's random draws depend on its batch, so a batch of such a rule must stay whole.
        self._draws = False

    def returns(self, groups: list[dict[str, Array]], seeds: range) -> Iterator[Array]:
        """Yield each group's (candidate, episode) returns. A group has an array per constant."""
        plans = [self._batches(group, seeds, len(groups)) for group in groups]
        jobs = [job for plan in plans for _, pieces in plan for job in pieces]
        results = self._pool.map(_play, jobs)
        for plan in plans:
            columns = []
            for whole, pieces in plan:
                rows, drew = zip(*islice(results, len(pieces)), strict=True)
                self._draws |= any(drew)
                columns.append(_play(*whole)[0] if any(drew) and rows[1:] else np.vstack(rows))
            yield np.hstack(columns)

    def _batches(
        self, group: dict[str, Array], seeds: range, groups: int
    ) -> list[tuple[Job, list[Job]]]:
        """Split a group by episodes into batches that fit memory, and each of those into jobs."""
        rule, candidates = (self._task, self._function), len(next(iter(group.values())))
        at_once, batches = max(_BYTES_AT_ONCE // batch_bytes(self._task, candidates), 1), []
        for some in (seeds[at : at + at_once] for at in range(0, len(seeds), at_once)):
            least = candidates if self._draws else -(-VECTOR // len(some))
            parts = self._pool.slices(candidates, least, groups)
            pieces = [(*rule, {n: v[part] for n, v in group.items()}, some) for part in parts]
            batches.append(((*rule, group, some), pieces))
        return batches


def _play(
    task: Task[Any], function: Callable[..., Array], constants: dict[str, Array], seeds: range
) -> tuple[Array, bool]:
    """Return the (candidate, episode) returns, and whether the rule drew random numbers."""
    by_env = {name: values.repeat(len(seeds)) for name, values in constants.items()}
    batch = Batch(task, len(next(iter(by_env.values()))))
    by_car = {name: read_only(v[:, None].repeat(task.agents, 1)) for name, v in by_env.items()}
    random, name = np.random.default_rng(seeds.start), getattr(function, "__name__", "it")

    def act(observations: Array, means: RunningMeans) -> Array:
        inputs = batch.base_observations() if task.entry.observer else observations
        actions = function(View(task, inputs, random, means), **by_car)
        try:
            return batch.check(actions)
        except InputError as error:
            raise InputError(f"rule: {name} returned a wrong {error}") from None

    untouched = random.bit_generator.state
    return play_candidates(batch, seeds, act), random.bit_generator.state != untouched
