"""Resolving an `env` argument (a name, an id, a task or a wrapped env) to its task and wrappers."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

from traffic_gym.core.errors import InputError, KeywordError
from traffic_gym.engine.batch.batch import Options
from traffic_gym.engine.batch.rows import Reward
from traffic_gym.engine.factory.tasks import make_task, with_fields
from traffic_gym.engine.task.config import Fields
from traffic_gym.engine.task.registry import TASKS, task_name
from traffic_gym.engine.task.task import Task
from traffic_gym.envs.shell import Shell
from traffic_gym.guards import Layer, Role, inner_envs, layers_of


class Steppable(Protocol):
    """An env or vector env of Gymnasium, an SB3 VecEnv, or a PettingZoo ParallelEnv."""

    @property
    def reset(self) -> Callable[..., object]: ...

    @property
    def step(self) -> Callable[..., object]: ...


# A task's name or id, or one of its envs.
EnvLike: TypeAlias = str | Steppable | Task


@dataclass(frozen=True)
class EnvArgument:
    """A resolved `env` argument: the task, and all that the env adds to it."""

    task: Task[Any]
    env: Any = None
    shells: tuple[Shell, ...] = ()  # The unwrapped envs inside `env`.
    layers: tuple[Layer, ...] = ()  # The wrappers that have an effect, outermost first.
    reward: Reward = "team"  # Shared by all agents ("team"), or one for each ("local").
    hold: int = 1  # Action repeat.

    @property
    def render_mode(self) -> str | None:
        return self.shells[0].render_mode if self.shells else None

    def bare_task(self) -> Task[Any]:
        """Return the task, for a caller that builds its own envs. Raise if a wrapper is lost."""
        for layer in self.layers:
            if layer.role is not Role.RENDERS:
                raise InputError(
                    f"env: this builds roads of its own, so {layer.name} would be ignored. Pass "
                    "the task's name, and wrap what you get back; or make the change a variant, "
                    "with traffic_gym.register(name, base=..., reward=..., observation=...)."
                )
            warnings.warn(f"This builds roads of its own: {layer.name} sees none.", stacklevel=3)
        return self.task

    def settings(self) -> dict[str, Any]:
        """Return the env's `reward` and `hold`, where they differ from the defaults."""
        given = {"reward": self.reward, "hold": self.hold}
        return {name: value for name, value in given.items() if value not in ("team", 1)}


def read_env(env: EnvLike, fields: Fields | None = None) -> EnvArgument:
    """Resolve a name, an id, a task or an env. `fields` override the env's own config fields."""
    fields = dict(fields or {})
    if isinstance(env, str):
        return EnvArgument(make_task(env, fields))
    if isinstance(env, Task):
        return EnvArgument(with_fields(env, fields))
    layers = list(layers_of(env))
    shells = tuple(_as_shell(layer.env) for layer in layers if not inner_envs(layer.env))
    setups = [(s._batch.task.name, s.config, s._rows.reward, s._rows.hold) for s in shells]
    limits = {_time_limit(branch) for branch in _branches(env)}
    if any(setup != setups[0] for setup in setups) or len(limits) > 1:
        raise InputError("env: its envs differ in their task or fields. Pass one of them.")
    task, (limit,) = shells[0]._batch.task, limits
    if limit is not None and "horizon" not in fields:
        fields["horizon"] = within_horizon(limit, task)
    active = tuple(layer for layer in layers if layer.role not in (Role.NOTHING, Role.LIMITS_TIME))
    rows = shells[0]._rows
    return EnvArgument(with_fields(task, fields), env, shells, active, rows.reward, rows.hold)


def config_class_of(env: EnvLike) -> Any:
    """Return the class of a task's config, without making the task."""
    entry = TASKS[task_name(env)] if isinstance(env, str) else read_env(env).task.entry
    return entry.task_class.config_class


def read_env_and_start(
    env: EnvLike, fields: Fields, options: Options
) -> tuple[EnvArgument, Options]:
    """Resolve `env` with `options["fields"]` applied too, and return the other reset options."""
    options = options or {}
    if not isinstance(options, Mapping) or not isinstance(options.get("fields", {}), Mapping):
        raise InputError(f"options: {options!r} is not allowed. Use a dict, as reset takes.")
    start = dict(options)
    extra = start.pop("fields", {})
    if conflicts := [name for name in extra if fields.get(name, extra[name]) != extra[name]]:
        raise InputError(f"{conflicts[0]}: it is given twice, as a keyword and in options.")
    return read_env(env, {**extra, **fields}), start


def task_of(env: EnvLike, fields: Fields | None = None) -> Task[Any]:
    """Return an env's task. Refuse an env whose wrappers, `reward` or `hold` would be lost."""
    try:
        argument = read_env(env, fields)
    except InputError as error:
        if isinstance(env, str) and error.field in (fields or {}):
            known = TASKS[task_name(env)].task_class.config_class.model_fields
            if error.field not in known:
                message = f"{error} (The env got an unexpected keyword argument {error.field!r}.)"
                raise KeywordError(message, error.field) from None
        raise
    if settings := argument.settings():
        raise InputError(f"env: it was made with {settings}, which cannot be taken over here.")
    return argument.bare_task()


def within_horizon(limit: int, task: Task[Any]) -> int:
    """Return the episode length under a time limit, and warn if the limit exceeds the horizon."""
    if limit > task.config.horizon:
        warnings.warn(
            f"max_episode_steps={limit} cannot lengthen an episode: it still ends at step "
            f"{task.config.horizon}. Pass horizon={limit}.",
            stacklevel=3,
        )
    return min(limit, task.config.horizon)


def _as_shell(innermost: Any) -> Shell:
    if isinstance(innermost, Shell):
        return innermost
    if hasattr(innermost, "num_envs") or isinstance(getattr(innermost, "unwrapped", None), Shell):
        raise InputError(
            f"env: what {type(innermost).__name__} holds cannot be seen from here. Pass a task's "
            "name, or one env."
        )
    raise InputError(f"env: {innermost!r} is neither a task's name nor a traffic_gym env.")


def _branches(env: Any) -> list[Any]:
    """Return the sub-envs of the outermost layer that has several, or else `[env]`."""
    return next((inner_envs(e) for e, _ in layers_of(env) if len(inner_envs(e)) > 1), [env])


def _time_limit(env: Any) -> int | None:
    limits = (e._max_episode_steps for e, role in layers_of(env) if role is Role.LIMITS_TIME)
    return min(limits, default=None)
