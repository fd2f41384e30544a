"""`Road`: the base class for a road written in plain NumPy, with its `State` and `Noise`."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from traffic_gym.core.arrays import Array, read_only
from traffic_gym.core.errors import InputError
from traffic_gym.engine.compiler.jit import kernel
from traffic_gym.engine.compiler.noise import between, pick_sorted, salt
from traffic_gym.engine.compiler.outputs import FIRST_METRIC, REWARD
from traffic_gym.engine.task.cars import ABSENT, Cars
from traffic_gym.engine.task.task import Config, Task, Zeros

_START_STEP = -2  # The step number that seeds the draws of `start`, apart from any real step's.


class State(SimpleNamespace):
    """The arrays that `Road.start` named, as attributes, and `step`: the steps taken so far."""

    def _asdict(self) -> dict[str, Array]:
        return dict(vars(self))


class Noise:
    """Random draws for `envs` episodes, each decided by that episode's seed and step alone.

    Draw in the same order in every step, whatever the cars do. Then two policies meet the same
    noise, which narrows the confidence interval of their difference.
    """

    def __init__(self, keys: Array, steps: Array) -> None:
        self.envs = len(keys)
        self._keys, self._steps, self._calls = keys, steps, 0

    def uniform(self, count: int) -> Array:
        """Draw (env, count) numbers from [0, 1)."""
        draws = np.empty((self.envs, count))
        self._calls += 1
        _draw_uniform(self._keys, self._steps, self._calls, draws)
        return draws

    def cells(self, length: int, count: int) -> Array:
        """Draw (env, count) distinct cells below `length`, in rising order."""
        if not 0 <= count <= length:
            raise InputError(f"cells: {count} different ones do not fit into {length}.")
        picks = np.empty((self.envs, count), np.int64)
        self._calls += 1
        _draw_cells(self._keys, self._steps, self._calls, length, picks)
        return picks


@kernel
def _draw_uniform(keys: Array, steps: Array, call: int, draws: Array) -> None:
    for env in range(len(draws)):
        noise = salt(salt(keys[env], steps[env]), call)
        for index in range(draws.shape[1]):
            draws[env, index] = between(noise, index, 0.0, 1.0)


@kernel
def _draw_cells(keys: Array, steps: Array, call: int, length: int, picks: Array) -> None:
    for env in range(len(picks)):
        pick_sorted(salt(salt(keys[env], steps[env]), call), length, picks[env])


class Road(Task[Config]):
    """A task as five NumPy methods over a batch: every array's first axis is the env.

    A subclass names its `config_class`; sets `agents`, `features`, `action_parts` and `scenery` in
    `__init__`; and writes `start`, `move`, `observe`, `reward` and `cars`. They may call numba
    functions. It can also have `baselines`, `recipes`, `headline` and more `metrics`, as any
    `Task`. examples/fukui.py is a whole road.
    """

    @abstractmethod
    def start(self, noise: Noise) -> Mapping[str, ArrayLike]:
        """Return `noise.envs` new episodes' state arrays by name. Shapes and dtypes are fixed."""

    @abstractmethod
    def move(self, state: State, actions: Array, noise: Noise) -> None:
        """Take one step, changing or replacing the state's arrays. `actions` is (env, agent).

        With `action_numbers` above 1, it is (env, agent, number).
        """

    @abstractmethod
    def observe(self, state: State) -> Mapping[str, ArrayLike]:
        """Return each feature by name, as (env, agent), in the road's units and in its range."""

    @abstractmethod
    def reward(self, state: State) -> ArrayLike:
        """Return the reward for the step that led to `state`, as (env,)."""

    @abstractmethod
    def cars(self, state: State) -> Cars:
        """Return the cars as (env, car) arrays, built by `Cars.fixed` or `Cars.passing`."""

    def measure(self, state: State) -> Mapping[str, ArrayLike]:
        """Return each metric by name, as (env,). Extend this to add a road's own metrics."""
        cars = self.cars(state)
        present, total = cars.id != ABSENT, cars.speed.sum(axis=1)
        count = np.maximum(present.sum(axis=1), 1)
        cells = self.scenery.length or np.ptp(cars.position, axis=1) + 1
        halted = (cars.speed == 0) | (cars.speed < (self.scenery.halted_below or 0))
        stopped = (present & halted).sum(axis=1)
        return {"flow": total / cells, "mean_speed": total / count, "stopped": stopped / count}

    @property
    def setup(self) -> "Road[Config]":
        return self

    def new_state(self, envs: int, zeros: Zeros) -> State:
        arrays = {name: zeros((envs, *a.shape[1:]), a.dtype) for name, a in self._sample.items()}
        return State(**arrays, key=zeros((envs,), np.uint64), step=zeros((envs,), np.int64))

    @cached_property
    def _sample(self) -> dict[str, Array]:
        return self._started(np.zeros(1, np.uint64))

    @cached_property
    def fractional_features(self) -> set[str]:
        """The names of the features that `observe` returns as floats."""
        state = State(**self._sample, key=np.zeros(1, np.uint64), step=np.zeros(1, np.int64))
        observed = self.observe(state)
        return {name for name, values in observed.items() if np.asarray(values).dtype.kind == "f"}

    def _started(self, keys: Array) -> dict[str, Array]:
        found = self.start(Noise(keys, np.full(len(keys), _START_STEP)))
        arrays = {name: np.asarray(values) for name, values in found.items()}
        for name, array in arrays.items():
            if name in ("key", "step"):
                raise self._fault("start", f"names an array {name}, which is taken")
            if array.shape[:1] != keys.shape:
                raise self._fault("start", f"gave {name} the shape {array.shape}, not (env, ...)")
        return arrays

    def start_kernel(self, state: State, scratch: object, first: int, last: int) -> None:
        state.step[first:last] = 0
        self._store("start", self._started(state.key[first:last]), state, slice(first, last))

    def step_kernel(
        self,
        state: State,
        scratch: object,
        first: int,
        last: int,
        moving: bool,
        actions: Array,
        observations: Array,
        measures: Array,
    ) -> None:
        envs = slice(first, last)
        if moving:
            part = State(**{name: array[envs] for name, array in vars(state).items()})
            self.move(part, read_only(actions[envs]), Noise(part.key, part.step))
            self._store("move", vars(part), state, envs)
            state.step[envs] += 1
        part = State(**{name: read_only(array[envs]) for name, array in vars(state).items()})
        if self.agents:
            self._write_observations(self.observe(part), observations[envs])
        measures[REWARD, envs] = self._fitted("reward", "the reward", self.reward(part), part.key)
        measured = self.measure(part)
        if extra := set(measured) - {metric.name for metric in self.metrics}:
            raise self._fault("measure", f"gave {min(extra)}, which is none of its metrics")
        for row, (name, _) in enumerate(self.metrics, start=FIRST_METRIC):
            measures[row, envs] = self._fitted("measure", name, measured.get(name), part.key)

    def _store(self, method: str, arrays: Mapping[str, Array], state: State, envs: slice) -> None:
        for name, values in arrays.items():
            if not hasattr(state, name):
                raise self._fault(method, f"sets {name}, which `start` does not name")
            target = getattr(state, name)[envs]
            if np.shape(values) != target.shape:
                problem = f"gave {name} the shape {np.shape(values)}, not {target.shape}"
                raise self._fault(method, problem)
            target[...] = values
            may_lose = not np.can_cast(values.dtype, target.dtype) and target.dtype.kind != "f"
            if may_lose and (target != values).any():
                raise self._fault(method, f"gave {name} values that its {target.dtype} cannot hold")

    def _write_observations(self, observed: Mapping[str, ArrayLike], out: Array) -> None:
        if extra := set(observed) - set(self.feature_names):
            raise self._fault("observe", f"gave {min(extra)}, which is none of its features")

        def feature(name: str) -> Array:
            return self._fitted("observe", name, observed.get(name), out[..., 0])

        empty = self.has_slots and feature("filled") == 0
        for column, (name, high, low) in enumerate(self.features):
            values = np.where(empty, low, feature(name))
            if (outside := (values < low) | (values > high)).any():
                problem = f"gave {name} the value {values[outside][0]:g}, out of its range"
                raise self._fault("observe", f"{problem} of {low:g} to {high:g}")
            out[..., column] = np.where(empty, 0, (values - low) * (2 / (high - low)) - 1)

    def _fitted(self, method: str, name: str, values: Any, like: Array) -> Array:
        if values is None:
            raise self._fault(method, f"leaves {name} unwritten")
        numbers = np.asarray(values, float)
        if numbers.shape != like.shape:
            raise self._fault(method, f"gave {name} the shape {numbers.shape}, not {like.shape}")
        if not np.isfinite(numbers).all():
            raise self._fault(method, f"gave {name} as NaN or an infinity")
        return numbers

    def _fault(self, method: str, problem: str) -> InputError:
        return InputError(f"{type(self).__name__}.{method} {problem}.")
