"""A policy as a plain object in SI units, for a loop of the user's own."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from traffic_gym.baselines.tuned_rule import TunedRule
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, refused, unknown
from traffic_gym.deployment.networks import PlainNetwork
from traffic_gym.deployment.resolve import AnyRule, choose_policy, choose_road
from traffic_gym.deployment.si_units import LAST_SPEED, Conversion, OnDemand, Readings
from traffic_gym.engine.runtime.actions import check_actions
from traffic_gym.engine.task.config import FieldValue
from traffic_gym.engine.task.running_means import RunningMeans
from traffic_gym.engine.task.view import View
from traffic_gym.envs.argument import EnvLike
from traffic_gym.policies.agent import PolicyLike

# A trial step on dummy readings shows which of them the policy needs. It has this many cars, so
# that a rule that acts at random asks for a lane change too.
_TRIAL_CARS = 64


def controller(env: EnvLike, policy: PolicyLike, **fields: FieldValue) -> "Controller":
    """A policy as a plain object in SI units, for any number of cars in a loop of your own.

    Args:
        env: Convoy, Freeway, RingRoad, SmallRing or PaceCar, as in `evaluate`. No env is kept.
        policy: A baseline, a tuned rule, a run folder, a weights file, or an SB3 model or its zip.
        **fields: Config fields, such as `step_seconds`. PaceCar also takes `top_speed`, the m/s
            that `v_max` stands for, which is 15 as on SUMO's ring.

    Example:
        car = traffic_gym.controller("Convoy-v1", "tuned")
        acceleration = car.step(speed=20.0, gap=35.0, ahead_speed=18.0)
    """
    task, conversion = choose_road(env, fields)
    if conversion is None:
        kind = "is a cellular road, whose" if task.entry.shipped else "is a road of your own, whose"
        raise InputError(
            f"{task.entry.road} {kind} observation cannot be worked out from readings in SI "
            "units. Use Convoy, Freeway, RingRoad, SmallRing or PaceCar; or export a network, "
            "which then maps observations to actions."
        )
    return Controller(conversion, choose_policy(policy, task, conversion, fields))


class Controller:
    """A policy in SI units, as `controller` returns it. Call `step` once every `step_seconds`.

    Attributes:
        inputs: The names of the readings that `step` needs.
        step_seconds: The time from one step to the next.
    """

    def __init__(self, conversion: Conversion, policy: PlainNetwork | AnyRule) -> None:
        self._conversion, self._policy = conversion, policy
        self.step_seconds = conversion.step_seconds
        if isinstance(policy, PlainNetwork):
            self._columns, self._action_dims = policy.columns_read(), policy.numbers_used()
        self.reset()
        trial = OnDemand(lambda name: np.ones(_TRIAL_CARS))
        self._decide(trial, _TRIAL_CARS, RunningMeans(self.step_seconds))
        self.inputs = tuple(name for name in conversion.readings if name in trial)
        self.reset()

    def reset(self) -> None:
        """Forget all cars. Call it when a new episode begins."""
        self._ids: Sequence[Hashable] = ()
        self._memory: list[Array] = []  # (car, number) arrays: the last speeds, then the means.
        self._random = np.random.default_rng(0)

    def step(self, *, ids: Iterable[Hashable] | None = None, **readings: ArrayLike) -> Any:
        """Return the command for the next `step_seconds`.

        Args:
            ids: A name for each car, where cars come and go. Each car's memory then follows its
                name: a new one starts afresh, and one that is left out is forgotten.
            **readings: The values that `inputs` names, in m and m/s, as numbers or as arrays by
                car. The road's other readings may be given too. A gap lies between bumpers;
                without a neighbour, give an infinite gap and the car's own speed. A value
                outside a reading's range draws a warning.

        Returns:
            On Convoy, the acceleration to command in m/s^2, before any `actuator_lag`. It is within
            the road's bounds, and brakes by at most `max_braking`, or else by 9. On Freeway, that
            and the lane change: 1 for left, -1 for right, or 0. On a ring, the desired speed in
            m/s. They are numbers if all readings are, and else arrays.
        """
        given = {name: self._check_reading(name, value) for name, value in readings.items()}
        if missing := [name for name in self.inputs if name not in given]:
            raise self._missing_error(*missing)
        names = None if ids is None else _check_ids(ids)
        shape = _common_shape(given, names)
        cars = shape[0] if shape else 1
        memory = self._memory_of(names, cars)
        for name, values in given.items():
            self._conversion.readings[name].warn_if_implausible(values)
        lookup = OnDemand(self._refuse)
        lookup.update((name, np.full(cars, values)) for name, values in given.items())
        speed = lookup.get("speed", np.zeros(cars))
        lookup[LAST_SPEED] = np.where(np.isnan(memory[0][:, 0]), speed, memory[0][:, 0])
        means = RunningMeans(self.step_seconds, memory[1:])
        commands = self._decide(lookup, cars, means)
        self._ids = range(cars) if names is None else names
        self._memory = [speed[:, None], *means.kept]
        found = tuple(values if shape else values.item() for values in commands.values())
        return found if len(found) > 1 else found[0]

    def __repr__(self) -> str:
        name, inputs = self._conversion.task.name, ", ".join(self.inputs) or "no readings"
        return f"<Controller for {name}, which takes {inputs} every {self.step_seconds:g} s>"

    def _decide(self, readings: Readings, cars: int, means: RunningMeans) -> dict[str, Array]:
        conversion, policy = self._conversion, self._policy
        task = conversion.task
        rows = np.zeros((cars, len(task.features)), np.float32)

        def observe(columns: Sequence[int]) -> None:
            if columns:
                rows[:, columns] = conversion.observed(readings, columns)

        if isinstance(policy, PlainNetwork):
            observe(self._columns)
            inputs = policy.normalized(rows).astype(np.float32, copy=False)
            chosen = policy.network(policy.network.means.insert_in(inputs, means))
        else:
            view = _LazyView(policy._task, rows, self._random, means)
            view.observe = observe
            chosen = policy.act_on(view) if isinstance(policy, TunedRule) else policy._rule(view)
        means.end_step()
        kind = task.as_kernels_see_it.action_kind
        action = check_actions(chosen, (cars,), 1, kind) if cars else np.asarray(chosen, int)
        numbers = action.reshape(cars, kind.numbers).T
        used = self._action_dims if isinstance(policy, PlainNetwork) else 1 + numbers[1:].any()
        return conversion.commands(list(numbers[:used]), readings)

    def _check_reading(self, name: str, value: ArrayLike) -> Array:
        known = self._conversion.readings
        if name in self._conversion.derived:
            raise refused(name, "the controller works it out from the readings. Leave it out.")
        if name not in known:
            raise unknown("reading", name, known)
        return known[name].checked(value)

    def _missing_error(self, *names: str) -> InputError:
        return InputError(f"step: this policy needs {', '.join(names)} too.", names[0])

    def _refuse(self, name: str) -> Array:
        """Raise for a missing reading: a user's rule may read more than in `__init__`'s trial."""
        raise self._missing_error(name)

    def _memory_of(self, names: Sequence[Hashable] | None, cars: int) -> list[Array]:
        """Return the memory with one row for each of these cars. A new car's row is NaN."""
        if not self._memory:
            return [np.full((cars, 1), np.nan)]
        if (names is None) != isinstance(self._ids, range):
            raise refused("ids", "give them in every step or in none, until reset().")
        if names is None:
            if cars != len(self._ids):
                raise InputError(
                    f"step: it had {len(self._ids)} cars, and now has {cars}. Where cars come and "
                    "go, name them with ids=. For a new episode, call reset()."
                )
            return self._memory
        row_of = {name: row for row, name in enumerate(self._ids)}
        rows = [row_of.get(name, -1) for name in names]
        blanks = (np.full((1, kept.shape[1]), np.nan, kept.dtype) for kept in self._memory)
        return [np.vstack(both)[rows] for both in zip(self._memory, blanks, strict=True)]


class _LazyView(View):
    """A view that computes each column on first use, so a rule needs only the readings it uses."""

    observe: Callable[[Sequence[int]], None]

    def _read(self, name: str, kind: type, rounded_within: float) -> Array:
        if name in self:
            self.observe([self._columns[name][0]])
        return super()._read(name, kind, rounded_within)


def _check_ids(ids: Iterable[Hashable]) -> list[Hashable]:
    if isinstance(ids, str) or not isinstance(ids, Iterable):
        raise refused("ids", f"{ids!r} is not allowed. Use a list, with a name for each car.")
    names = list(ids)
    if len(set(names)) < len(names):
        raise refused("ids", f"{Counter(names).most_common(1)[0][0]!r} is given twice.")
    return names


def _common_shape(given: Readings, names: Sequence[Hashable] | None) -> tuple[int, ...]:
    """Return (cars,), or () if all readings are scalars. Scalars broadcast against arrays."""
    counts = {name: len(values) for name, values in given.items() if values.ndim}
    counts |= {} if names is None else {"ids": len(names)}
    if len(shape := tuple({*counts.values()})) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise InputError(f"step: the readings are of different numbers of cars: {listed}.")
    return shape
