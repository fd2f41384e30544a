"""The base classes of the envs. A shell is an unwrapped env: one library's API around a `Batch`.

A `Batch` simulates one or more roads together. It returns observations, as (road, agent, ...), and
`measures`, which has a column for each road: the reward in its first row, then the metrics.
"""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

from gymnasium.error import ResetNeeded

from traffic_gym import guards
from traffic_gym.core.arrays import Array, writable_copy
from traffic_gym.core.errors import choose, refused, whole_number
from traffic_gym.engine.batch.batch import Batch, BatchEnv, Options
from traffic_gym.engine.batch.rows import CarRows, checked_reward
from traffic_gym.engine.batch.seeds import Seeds, seeded_envs
from traffic_gym.engine.batch.state import RoadState
from traffic_gym.engine.compiler.outputs import FIRST_METRIC
from traffic_gym.engine.probe import warn_of_faults
from traffic_gym.engine.runtime.bare_roads import BareRoads
from traffic_gym.engine.task.cars import Cars
from traffic_gym.engine.task.config import TaskConfig, disturbances
from traffic_gym.engine.task.task import Task
from traffic_gym.render.viewer import RENDER_FPS, RENDER_MODES, Viewer


def render_metadata() -> dict[str, Any]:
    return {"render_modes": list(RENDER_MODES), "render_fps": RENDER_FPS}


class Shell(BatchEnv):
    """An unwrapped env. It owns a batch and a viewer, and exposes the task's config and state."""

    render_mode: str | None
    _seeded = False  # Whether the user has ever given this env a seed.
    _copied = False  # Whether this env is a copy that has not been reset yet.

    def _open(
        self,
        task: Task[Any],
        size: int,
        render_mode: str | None,
        threads: int = 1,
        reward: str = "team",
        hold: int = 1,
        interleave: bool = False,
    ) -> None:
        if not task.agents:
            raise refused(
                "controlled",
                "an env needs at least 1 controlled car. "
                "For the all-human road, pass controlled=0 to evaluate or record.",
            )
        if render_mode is not None:
            render_mode = choose("render_mode", render_mode, RENDER_MODES)
        self.render_mode = render_mode
        self._rows = CarRows(
            checked_reward(reward, task), whole_number("hold", hold, 1), interleave
        )
        self._batch, self._first_task = Batch(task, size, threads), task
        warn_of_faults(task)
        self._viewer = Viewer(render_mode)
        self._origin_id = secrets.token_bytes(8)  # Shared with copies of this env.
        self._metric_names = tuple(metric.name for metric in task.metrics)
        self._update_help()

    def _update_help(self) -> None:
        """Set `__doc__`, so that `help(env)` lists the current config."""
        task = self._batch.task
        self.__doc__ = (
            f"{task.name}: {task.entry.summary}.\n\n{task.config.explained(dict(task.config))}\n\n"
            f"Methods: help({type(self).__module__}.{type(self).__name__})"
        )

    def __setattr__(self, name: str, value: object) -> None:
        # A user's subclass may have attributes named like fields.
        if type(self).__module__.startswith("traffic_gym.") and self._is_field(name):
            raise guards.field_set_as_attribute(name, value)
        super().__setattr__(name, value)

    def _is_field(self, name: str) -> bool:
        return "_batch" in self.__dict__ and name in type(self.config).model_fields

    def __getstate__(self) -> dict[str, Any]:
        guards.note_use(self, writes=False)
        return self.__dict__

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self.__dict__.update({name: writable_copy(value) for name, value in saved.items()})
        self._copied = True
        guards.note_use(self, writes=True)

    @property
    def config(self) -> TaskConfig:
        """The task's config, frozen and typed. `reset` can change it for the next episode."""
        guards.note_config_read(self)
        return self._batch.task.config

    @property
    def observation_names(self) -> tuple[str, ...]:
        """The name of each column of an observation."""
        return self._batch.task.observation_names

    def cars(self) -> Cars:
        """Return copies of the cars' arrays, each (road, car)."""
        batch = self._ground_truth("cars")
        return batch.cars().with_lengths(batch.task.scenery)

    def get_state(self) -> RoadState:
        """Return a copy of the road's full state, including that of its noise."""
        return self._ground_truth("get_state").get_state()

    def set_state(self, state: RoadState, seed: Seeds = None) -> Any:
        """Restore a saved state, and return its observation. Wrappers are not rewound.

        Args:
            state: From `get_state` of an env with the same fields; only `horizon` may differ.
                A vector env copies a single road into each of its roads.
            seed: None continues the saved noise. An int reseeds road i with seed + i.
                With None, later episodes follow each env's own seed. A state from a vector env
                is the exception: it also restores the seeds of later episodes.

        Example:
            envs.unwrapped.set_state(env.unwrapped.get_state(), seed=1)
        """
        guards.note_use(self, writes=True)
        observations = self._batch.set_state(state, seed)
        self._seeded = self._seeded or seed is not None or state.of_vector_env
        return self._resumed(observations)

    def _resumed(self, observations: Array) -> Any:
        """Convert the batch's observations to this env's format, as `set_state` returns them."""
        raise NotImplementedError

    def _restart(
        self, seed: Seeds, options: Options, mask: Array | None = None
    ) -> tuple[Array, Array]:
        guards.note_use(self, writes=True)
        if seeded_envs(seed, 1).any():
            self._seeded = True
        elif self._copied and self._batch.started and mask is None:
            self._diverge_from_copies()
        results = self._batch.reset(seed, options, mask)
        self._copied = False
        if options and "fields" in options:
            self._update_help()
        return results

    def _diverge_from_copies(self) -> None:
        """Reseed a copied env (SuperSuit makes them). If the user seeded it, warn of repeats."""
        if self._seeded:
            streams = self._batch.get_state().streams
            guards.note_restart_of_copy((self._origin_id, *(part.tobytes() for part in streams)))
        else:
            self._batch.forget_seeds()

    def _started(self, call: str) -> Batch:
        guards.note_use(self, call == "step")
        if not self._batch.started:
            raise ResetNeeded(f"Call reset() before {call}().")
        return self._batch

    @property
    def _held_steps(self) -> int:
        return self._rows.hold

    @cached_property
    def _max_cars(self) -> int:
        """The cars that the global state has room for. New fields at a reset do not change it."""
        return BareRoads(self._first_task, 1).cars().id.shape[1]

    def _cars_by_row(self) -> Array:
        return self._rows.of(self._batch.car_ids())

    def _ground_truth(self, call: str) -> Batch:
        """Return the started batch, and warn if a policy reads it past noisy or late sensors."""
        batch = self._started(call)
        if disturbances(batch.task.config).keys() - {"compliance"}:
            guards.warn_of_true_road(call)
        return batch

    def _infos(self, measures: Array) -> list[dict[str, Any]]:
        """Return one info dict of Python floats for each road."""
        infos: list[dict[str, Any]] = [{} for _ in range(measures.shape[1])]
        for name, values in zip(self._metric_names, measures[FIRST_METRIC:].tolist(), strict=True):
            for info, value in zip(infos, values, strict=True):
                info[name] = value
        return infos

    @contextmanager
    def _rendering(self) -> Iterator[None]:
        """Render in "rgb_array" mode within the block, unless the env already has a mode."""
        previous = self.render_mode, self._viewer
        if not self.render_mode:
            self.render_mode, self._viewer = "rgb_array", Viewer("rgb_array")
        try:
            yield
        finally:
            self.render_mode, self._viewer = previous

    def _pictures(self, roads: int | None = None) -> list[Any]:
        """Render a frame for each road, or the first `roads`. "human" mode shows only the first."""
        batch = self._started("render")
        task, cars, measures = batch.task, batch.cars(), batch.roads.look()[1]
        names = "reward", *(metric.name for metric in batch.roads.task.metrics)
        return [
            self._viewer.show(
                task.scenery,
                cars.row(env),
                dict(zip(names, measures[:, env], strict=True)),
                batch.elapsed(env),
                task.headline,
            )
            for env in range(1 if self.render_mode == "human" else roads or batch.size)
        ]


class OneRoadShell(Shell):
    """An env whose batch holds one road."""

    def cars(self) -> Cars:
        """Return copies of each car's position, speed, lane, length, id and row in the action."""
        return super().cars().row(0)

    def render(self) -> Any:
        return self._pictures()[0] if self.render_mode else None

    def close(self) -> None:
        self._viewer.close()


class ManyRoadShell(Shell):
    """An env whose batch holds any number of roads."""

    def get_state(self) -> RoadState:
        """Return a copy of every road's full state, and the seeds of later episodes."""
        return replace(super().get_state(), of_vector_env=True)
