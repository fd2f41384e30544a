"""`check_task`, which finds the common mistakes in a user's road."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.compiler.outputs import STOPPED
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.engine.runtime.bare_roads import BareRoads
from traffic_gym.engine.runtime.threads import BatchKernel
from traffic_gym.engine.task.cars import ABSENT, Cars
from traffic_gym.engine.task.config import FieldValue
from traffic_gym.engine.task.registry import Entry
from traffic_gym.engine.task.running_means import RunningMeans
from traffic_gym.engine.task.task import Task
from traffic_gym.engine.task.view import View
from traffic_gym.kit.road import Road

_ENVS, _STEPS = 20, 200


def check_task(task: type[Task[Any]] | str, **fields: FieldValue) -> None:
    """Drive a road at random, slowly and at full speed, and raise an error if it is faulty.

    It looks for numbers left unwritten or out of range, results that depend on the batch, on an
    earlier episode or on a generator of the road's own, cars off the road or in one cell,
    and baselines whose actions are not allowed.

    Args:
        task: A subclass of `Road` or `Task`, or a registered name.
        **fields: Config fields. Try the emptiest and the fullest road too.

    Raises:
        InputError: With a line for each kind of fault found.

    Example:
        kit.check_task(FukuiTask, cars=50)
    """
    made = make_task(task if isinstance(task, str) else Entry(task.__name__, task), fields)
    problems: dict[str, str] = {}
    try:
        for kind, problem in _problems(made):
            problems.setdefault(kind, problem)
    except InputError as error:
        problems["refused"] = str(error)
    if problems:
        lines = "".join(f"\n- {problem}" for problem in problems.values())
        raise InputError(f"{made.name} has faults:{lines}")


class _NanRoads(BareRoads):
    """Roads whose outputs start as NaN, which reveals any value that a kernel does not write."""

    def _new_outputs(self) -> tuple[Array, Array]:
        observations, measures = super()._new_outputs()
        return np.full_like(observations, np.nan), np.full_like(measures, np.nan)


class _NanBatch(Batch):
    roads_class = _NanRoads


class _SplitRoads(_NanRoads):
    """Roads whose kernels are called on two halves in turn, as two threads would call them."""

    def _bind(self, kernel: Callable[..., None], *sample: Any) -> BatchKernel:
        bound, task, units = super()._bind(kernel, *sample), self.task, len(self.state.key)

        def in_halves(*arguments: Any) -> None:
            for first, last in {(units // 2, units), (0, units // 2)} - {(0, 0)}:
                kernel(task.setup, self.state, self._scratches[0], first, last, *arguments)

        bound.call = in_halves
        return bound


class _SplitBatch(Batch):
    roads_class = _SplitRoads


def _problems(task: Task[Any]) -> Iterator[tuple[str, str]]:
    actions, batch, record, crawls = _actions(task), _NanBatch(task, _ENVS), [], False
    for step, (observations, measures) in enumerate(_rollout(batch, actions, 0)):
        record.append((observations, measures))
        crawls = crawls or _crawling_is_not_counted(task, batch.cars(), measures)
        found = *_output_problems(task, observations, measures), *_car_problems(task, batch.cars())
        for kind, problem in found:
            yield kind, f"{problem} (first at step {step})."

    if crawls:
        warnings.warn(
            f"{task.name}'s speeds are fractions, but `stopped` counts only a speed of exactly 0. "
            "Give the threshold as Scenery(halted_below=...); stopped_below is for jams alone.",
            stacklevel=3,
        )
    yield from _rule_problems(batch, [observations for observations, _ in record])

    def differs(other: Batch, envs: slice, peeking: bool = False) -> bool:
        replay = _rollout(other, actions[:, envs], envs.start, peeking)
        return any(
            not np.array_equal(replayed, observations[envs], equal_nan=True)
            or not np.allclose(numbers, measures[:, envs], rtol=1e-9, atol=1e-12, equal_nan=True)
            for (replayed, numbers), (observations, measures) in zip(replay, record, strict=True)
        )

    everyone = slice(0, _ENVS)
    if differs(_NanBatch(task, _ENVS), everyone):
        yield "seed", "The same seed gives other results. Draw only from the noise you are given."
        return
    if differs(batch, everyone):
        yield "reset", "An episode depends on the one before it. Set the whole state at the start."
    if differs(_NanBatch(task, _ENVS), everyone, peeking=True):
        yield "peek", "Observing changes the state. Change it only while moving."
    alone = differs(_NanBatch(task, 1), slice(_ENVS - 1, _ENVS))
    if alone or differs(_SplitBatch(task, _ENVS), everyone):
        advice = "Look for a sum, roll or sort without its axis, or for something kept on the task."
        yield "batch", f"An episode depends on the batch that it is in. {advice}"


def _crawling_is_not_counted(task: Task[Any], cars: Cars, measures: Array) -> bool:
    if not isinstance(task, Road) or task.scenery.halted_below is not None:
        return False
    present = cars.id != ABSENT
    standing = (present & (cars.speed == 0)).sum(axis=1) / np.maximum(present.sum(axis=1), 1)
    crawling = (cars.speed % 1 > 0) & (cars.speed < (task.scenery.stopped_below or 1))
    return bool(crawling.any()) and np.allclose(measures[STOPPED], standing)


def _actions(task: Task[Any]) -> Array:
    """Return random (step, env, agent) actions, with the lowest in env 0, the highest in env 1."""
    shape = min(task.config.horizon, _STEPS), _ENVS, task.agents, *task.action_kind.axes
    random, count = np.random.default_rng(0), task.action_count
    actions = random.integers(count, size=shape) if count else random.uniform(-1, 1, shape)
    actions[:, 0], actions[:, 1] = (0, count - 1) if count else (-1, 1)
    return actions


def _rollout(
    batch: Batch, actions: Array, seed: int, peeking: bool = False
) -> Iterator[tuple[Array, Array]]:
    yield batch.reset(seed)
    for action in actions:
        if peeking:
            batch.base_observations()
        yield batch.step(np.ascontiguousarray(action))


def _rule_problems(batch: Batch, history: list[Array]) -> Iterator[tuple[str, str]]:
    task, random = batch.task, np.random.default_rng(0)
    has_own_spaces = task.entry.observer or task.entry.actor  # The rules fit only the base task.
    if not task.agents or has_own_spaces or not np.isfinite(history).all():
        return
    for name, rule in task.baselines().items():
        means = RunningMeans(task.scenery.step_seconds)
        try:
            for observations in history if callable(rule) else ():
                batch.check(rule(View(task, observations, random, means)))  # type: ignore[operator]
                means.end_step()
        except InputError as error:
            yield f"rule {name}", f"The baseline {name} fails: {error}"


def _output_problems(
    task: Task[Any], observations: Array, measures: Array
) -> Iterator[tuple[str, str]]:
    names = task.observation_names
    columns = observations.reshape(-1, len(names))
    for column in np.flatnonzero(~(np.abs(columns) <= 1).all(axis=0)):
        name, values = names[column], columns[:, column]
        if np.isnan(values).any():
            yield name, f"The observation leaves {name} unwritten, or NaN"
        else:
            _, high, low = task.features[column]
            value = low + (values[np.abs(values).argmax()] + 1) * (high - low) / 2
            allowed = f"its range of {low:g} to {high:g}"
            yield name, f"The observed {name} is {value:.7g}, out of {allowed}"
    for name, row in zip(["reward", *(m.name for m in task.metrics)], measures, strict=True):
        is_fuel = name == "fuel" and task.entry.shipped  # Where nothing moves, it is infinite.
        if (np.isnan(row) if is_fuel else ~np.isfinite(row)).any():
            yield f"measure {name}", f"The {name} is left unwritten, or is not finite"


def _car_problems(task: Task[Any], batch_of_cars: Cars) -> Iterator[tuple[str, str]]:
    scenery = task.scenery
    for cars in map(batch_of_cars.row, range(_ENVS)):
        order = np.lexsort((cars.position, cars.lane))
        overlaps = np.diff(cars.position[order]) < cars.lengths(scenery)[order][1:] - 1e-9
        close = overlaps & (np.diff(cars.lane[order]) == 0)
        if close.any():
            one, other = order[close.argmax() :][:2]
            where = f"cell {cars.position[one]} of lane {cars.lane[one]}"
            pair = f"{cars.id[one]} and {cars.id[other]}"
            yield "cell", f"Two cars are in one cell: {pair}, in {where}"
        end_margin = (
            1e-9 if cars.position.dtype.kind == "f" else 1
        )  # The margin before the road's end.
        ends = (0, scenery.length - end_margin) if scenery.length else (-np.inf, np.inf)
        for name, (low, high) in {
            "position": ends,
            "lane": (0, scenery.lanes - 1),
            "speed": (0, scenery.top_speed),
        }.items():
            values = getattr(cars, name)
            if (outside := ~((low <= values) & (values <= high))).any():
                allowed = f"the scenery allows {low:g} to {high:g}"
                yield f"car {name}", f"A car's {name} is {values[outside][0]:g}, but {allowed}"
        if len(set(cars.id)) < len(cars.id):
            yield "id", "Two cars have one id"
        rows = sorted(cars.agent[cars.agent != ABSENT])
        if len(set(rows)) < len(rows) or (len(rows) != task.agents and not task.has_slots):
            yield "agent", f"The {task.agents} actions do not each drive a car of their own"
