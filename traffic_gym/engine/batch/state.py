"""A snapshot of a batch, and the check that it fits the env that restores it."""

from dataclasses import dataclass, field
from typing import Any

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.core.overlay import synonyms_of
from traffic_gym.engine.batch.seeds import Streams
from traffic_gym.engine.task.config import all_fields
from traffic_gym.engine.task.task import Task


@dataclass(frozen=True, eq=False)
class RoadState:
    """A snapshot from `get_state`, for `set_state`: one road, or all those of a vector env.

    It can be restored any number of times, and sent to other processes. It is not a file format:
    another release may reject it.
    """

    road: str
    fields: dict[str, Any] = field(repr=False)
    elapsed: Array
    arrays: dict[str, Array] = field(repr=False)
    streams: Streams = field(repr=False)
    # What a variant's functions and the sensors hold from earlier steps.
    kept: dict[str, Array] = field(repr=False)
    # Only a vector env's state restores the seeds of later episodes.
    of_vector_env: bool = field(default=False, repr=False)


def check_fits(state: object, task: Task[Any], envs: int) -> None:
    if not isinstance(state, RoadState):
        raise InputError(f"state: a {type(state).__name__} is not what get_state() returns.")
    if state.road != task.entry.road:
        raise InputError(f"state: it was saved from {state.road}, but this is {task.name}.")
    # An earlier release's state lacks the fields that came later, and so ran at their defaults.
    config = type(task.config)
    fields = {name: config.model_fields[name].default for name in config._later_fields}
    fields |= state.fields
    for name, value in all_fields(task.config).items():
        if name not in synonyms_of(task.config, "horizon") and (saved := fields[name]) != value:
            raise InputError(
                f"state: it was saved with {name}={saved!r}, but this env has {value!r}. "
                f'First reset with options={{"fields": {{"{name}": {saved!r}}}}}.'
            )
    if len(state.elapsed) not in (1, envs):
        raise InputError(f"state: it holds {len(state.elapsed)} roads, but this env has {envs}.")
    if state.elapsed.max() > task.config.horizon:
        raise InputError(
            f"state: it was saved at step {state.elapsed.max()}, past this env's horizon of "
            f"{task.config.horizon}."
        )
