"""What every shell around a batch has in common."""

from collections.abc import Mapping
from typing import Any, Literal

from gymnasium.error import ResetNeeded

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, choose
from traffic_gym.render.viewer import RENDER_FPS, RENDER_MODES, Viewer
from traffic_gym.tasks.base import Task
from traffic_gym.tasks.batch import Batch
from traffic_gym.tasks.registry import make_task, with_fields
from traffic_gym.tasks.snapshot import Cars

Reward = Literal["team", "local"]


def render_metadata() -> dict[str, Any]:
    return {"render_modes": list(RENDER_MODES), "render_fps": RENDER_FPS}


def is_local(reward: str) -> bool:
    return choose("reward", reward, ("team", "local")) == "local"


class Shell:
    """Owns a batch and a viewer, and shows the task's config and column names."""

    render_mode: str | None

    def _open(self, task: Task[Any], size: int, render_mode: str | None, threads: int = 1) -> None:
        if not task.agents:
            raise InputError(
                "controlled: an env needs at least 1 controlled car. "
                "For the all-human road, pass controlled=0 to evaluate or record."
            )
        if render_mode is not None:
            render_mode = choose("render_mode", render_mode, RENDER_MODES)
        self.render_mode = render_mode
        self._batch = Batch(task, size, threads)
        self._viewer = Viewer(task.scenery, render_mode)
        self._metric_names = tuple(metric.name for metric in task.metrics)

    @property
    def config(self) -> Any:
        """The task's fields, frozen and typed."""
        return self._batch.task.config

    @property
    def observation_names(self) -> tuple[str, ...]:
        """The name of each column of an observation."""
        return self._batch.task.observation_names

    def _started(self, call: str) -> Batch:
        if not self._batch.started:
            raise ResetNeeded(f"Call reset() before {call}().")
        return self._batch

    def _infos(self, figures: Array) -> list[dict[str, Any]]:
        """One dict of Python floats an env."""
        infos: list[dict[str, Any]] = [{} for _ in range(figures.shape[1])]
        for name, values in zip(self._metric_names, figures[1:].tolist(), strict=True):
            for info, value in zip(infos, values, strict=True):
                info[name] = value
        return infos

    def _pictures(self) -> list[Any]:
        """One picture an env. A window shows only the first."""
        batch = self._started("render")
        cars, flows = batch.cars(), batch.flows()
        shown = range(1 if self.render_mode == "human" else batch.size)
        return [self._viewer.show(cars.row(env), batch.elapsed(env), flows[env]) for env in shown]


class OneRoadShell(Shell):
    """A shell around a batch of one."""

    def cars(self) -> Cars:
        """Copies of every car's position, speed, lane, id and whether it is controlled."""
        return self._started("cars").cars().row(0)

    def render(self) -> Any:
        return self._pictures()[0] if self.render_mode else None

    def close(self) -> None:
        self._viewer.close()


def task_of(env: Any, fields: Mapping[str, Any] | None = None) -> Task[Any]:
    """The task of a name, an id or any of this package's envs, with `fields` changed."""
    if isinstance(env, str):
        return make_task(env, fields or {})
    inner = getattr(env, "unwrapped", env)
    if getattr(inner, "envs", None):  # Gymnasium's SyncVectorEnv and SB3's DummyVecEnv.
        inner = inner.envs[0].unwrapped
    task = inner._batch.task if isinstance(inner, Shell) else inner
    if not isinstance(task, Task):
        raise InputError(f"env: {env!r} is neither a task's name nor a traffic_gym env.")
    return with_fields(task, fields) if fields else task
