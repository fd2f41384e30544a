"""Export of a network as one ONNX file, with unit conversions, memory and acceleration limits."""

import json
import math
import operator
from collections.abc import Sequence
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from traffic_gym.baselines.networks.inputs import MeanInputs
from traffic_gym.core.errors import InputError, choose, require_extra
from traffic_gym.deployment.networks import PlainNetwork
from traffic_gym.deployment.resolve import choose_policy, choose_road
from traffic_gym.deployment.si_units import COMMAND_UNITS, LAST_SPEED, Conversion, OnDemand
from traffic_gym.engine.factory.tasks import stored_fields, with_actions_of
from traffic_gym.engine.task.config import Fields, FieldValue
from traffic_gym.engine.task.registry import env_id
from traffic_gym.engine.task.task import Task
from traffic_gym.envs.argument import EnvLike
from traffic_gym.policies.agent import PolicyLike
from traffic_gym.storage.files import PathLike, user_path, write_files

if TYPE_CHECKING:
    from traffic_gym.deployment.onnx_graph import Graph, Tensor

FORMAT = 1
_STATE_UNIT = "zeros for a new car, then its next_state"


def export(env: EnvLike, policy: PolicyLike, path: PathLike, **fields: FieldValue) -> None:
    """Write a network as one ONNX file, which runs without this package. It needs the `onnx` extra.

    On Convoy, Freeway, RingRoad, SmallRing and PaceCar, the file does what `traffic_gym.controller`
    does: it maps readings in SI units to commands, within the road's limits. On any other road it
    maps `observation` to `action`. Each array has a first axis of cars. Memory is the input
    `state`, which is zeros for a new car, and the output `next_state`. A car with a NaN reading
    keeps its memory, and its commands in that step are NaN, or 0 where they are integers.

    Args:
        env: As in `evaluate`.
        policy: A trained baseline, a run folder, a weights file, or an SB3 model or its zip.
        path: The file to write, which ends in .onnx.
        **fields: Config fields, as for `controller`.

    Example:
        traffic_gym.export("Convoy-v1", "pretrained", "agent.onnx")
    """
    write_onnx(env, policy, user_path(path), fields)


def write_onnx(
    env: EnvLike, policy: PolicyLike, path: Path, fields: Fields, unread: Fields | None = None
) -> dict[str, Any]:
    """Write the file as `export` does, and return its metadata.

    `unread` are fields for the metadata alone: a run's drive, for one, which need not exist now.
    """
    choose("file ending", path.suffix, [".onnx"])
    require_extra("onnx", "Exporting", "onnx")
    from traffic_gym.deployment.onnx_graph import Graph

    task, conversion = choose_road(env, fields)
    model = choose_policy(policy, task, conversion, fields)
    if not isinstance(model, PlainNetwork):
        raise InputError(
            "policy: it is a rule in Python, and only a network can be exported."
            + " traffic_gym.controller runs a rule in a loop of your own." * bool(conversion)
        )
    graph = Graph()
    if conversion:
        metadata = _build_si_graph(graph, model, conversion)
    else:
        metadata = _build_raw_graph(graph, model, task)
    config = {**stored_fields(task), **(unread or {}), **(conversion.scale if conversion else {})}
    metadata = {"format": FORMAT, "env": env_id(task.name), "config": config, **metadata}
    texts = {key: v if isinstance(v, str) else json.dumps(v) for key, v in metadata.items()}
    write_files({path: graph.to_bytes(task.name, [*metadata["inputs"]], texts)})
    return metadata


def _build_si_graph(graph: "Graph", model: PlainNetwork, conversion: Conversion) -> dict[str, Any]:
    features, read = conversion.task.feature_names, model.columns_read()
    keeps_speed = any(features[column] == "acceleration" for column in read)
    memory = _Memory(graph, model.network.means, conversion.step_seconds, keeps_speed)
    readings = OnDemand(graph.input)
    speed = readings["speed"]
    if keeps_speed:
        readings[LAST_SPEED] = memory.last_speed(speed)
    # Where a column's weights are all 0, column 0 (the speed) stands in, which saves an input.
    rows = conversion.observed(readings, [c if c in read else 0 for c in range(len(features))])
    action = _action(graph, model, rows, memory)
    is_discrete = model.network.head == "argmax"
    numbers = [action] if is_discrete else [*map(action.columns, range(model.numbers_used()))]
    commands = conversion.commands(numbers, readings)
    used = [one for name, one in conversion.readings.items() if name in readings]
    is_defined = reduce(operator.and_, (one.is_defined(readings[one.name]) for one in used))
    for name, value in commands.items():
        _add_command(graph, name, value, is_defined, is_integer=name == "lane_change")
    units = {one.name: one.unit for one in used}, {name: COMMAND_UNITS[name] for name in commands}
    # JSON has no infinity, so a range without an upper end has null there.
    ranges = {one.name: [one.low, one.high if one.high < math.inf else None] for one in used}
    return memory.finish(is_defined, *units) | {"ranges": ranges}


def _build_raw_graph(graph: "Graph", model: PlainNetwork, task: Task[Any]) -> dict[str, Any]:
    # With `sees_base`, the network reads the road's own observation, and not a task variant's.
    shape = (len(task.features),) if model.sees_base else task.observation_shape
    flat = graph.constant([-1, math.prod(shape)], np.int64)
    rows = graph.node("Reshape", graph.input("observation", shape), flat)
    memory = _Memory(graph, model.network.means, task.scenery.step_seconds, False)
    action = _action(graph, model, rows, memory)
    kind = with_actions_of(task, model.actor).action_kind
    action = action.columns(0) if not kind.count and not kind.axes else action
    is_finite: Any = np.where(abs(rows) < math.inf, 1, 0)
    is_defined = graph.node("ReduceMin", is_finite, axes=[1], keepdims=0) > 0
    _add_command(graph, "action", action, is_defined, bool(kind.count), kind.axes)
    if task.has_slots:
        memory.forget_where_empty(rows)
    shows = task.entry.road if model.sees_base else task.name
    metadata = memory.finish(
        is_defined,
        {"observation": f"one car's row, as {shows} shows it"},
        {"action": f"one car's, as {model.actor or task.entry.road} takes it"},
    )
    names = task.feature_names if model.sees_base else task.observation_names
    return metadata | {"observation_names": names}


def _add_command(
    graph: "Graph",
    name: str,
    value: "Tensor",
    is_defined: Any,
    is_integer: bool,
    shape: Sequence[int] = (),
) -> None:
    """Add an output that is NaN, or 0 if it is an integer, for a car with an undefined reading.

    Runtimes differ in whether Min, Max and ArgMax pass NaN on, so the file does not rely on that.
    """
    kind = np.int64 if is_integer else np.float32
    by_car = np.stack([is_defined], axis=1) if shape else is_defined
    missing = graph.constant(0 if is_integer else math.nan, kind)
    graph.output(name, graph.node("Where", by_car, value, missing), kind, shape)


def _action(graph: "Graph", model: PlainNetwork, rows: Any, memory: "_Memory") -> "Tensor":
    """Add the network's nodes, and return the action: (car,) if discrete, else (car, number)."""
    network = model.network
    values = memory.with_means(model.normalized(rows))
    for depth, (weights, biases) in enumerate(network.layers):
        if depth:
            values = graph.node(network.activation.title(), values)
        values = values @ weights + biases
    if network.head == "argmax":
        return graph.node("ArgMax", values, axis=1, keepdims=0)
    if network.head == "tanh":
        return graph.node("Tanh", values)
    return graph.node("Clip", values, -1, 1)


class _Memory:
    """The `state` tensor, with a row for each car.

    A row holds a flag that is 0 for a new car, the last speed if needed, and the running means.
    """

    def __init__(
        self, graph: "Graph", means: MeanInputs, seconds: float, keeps_speed: bool
    ) -> None:
        self._graph, self._means, self._seconds = graph, means, seconds
        self._first_mean, self._kept = 1 + keeps_speed, list[Any]()
        self._width = self._first_mean + means.width if keeps_speed or means.width else 0
        if self._width:
            self._state = graph.input("state", [self._width])
            self._is_known = self._state.columns([0]) > 0
            self._kept.append(np.where(self._is_known, 1, 1))

    def last_speed(self, speed: Any) -> Any:
        self._kept.append(np.stack([speed], axis=1))
        return np.where(self._is_known.columns(0), self._state.columns(1), speed)

    def with_means(self, rows: "Tensor") -> Any:
        """Append the updated running means to `rows`, as `MeanInputs.insert_in` does."""
        if not self._means.width:
            return rows
        columns, seconds = self._means.flat
        values = rows.columns(columns.tolist())
        last = self._state.columns(range(self._first_mean, self._width))
        share = np.minimum(self._seconds / seconds, 1)
        self._kept.append(np.where(self._is_known, last + (values - last) * share, values))
        return np.concatenate([rows, self._kept[-1]], axis=1)

    def forget_where_empty(self, rows: "Tensor") -> None:
        """Reset the memory of agents that have no car at present, and so observe all zeros."""
        if self._width:
            largest = self._graph.node("ReduceMax", abs(rows), axes=[1])
            self._kept[0] = np.where(largest > 0, 1, 0)

    def finish(
        self, is_defined: Any, inputs: dict[str, str], outputs: dict[str, str]
    ) -> dict[str, Any]:
        """Add the output `next_state`, and return the metadata of all inputs and outputs.

        A car whose readings are not all defined keeps its row, or one NaN would stay there forever.
        """
        if self._width:
            updated = np.concatenate(self._kept, axis=1)
            by_car = np.stack([is_defined], axis=1)
            state = self._graph.node("Where", by_car, updated, self._state)
            self._graph.output("next_state", state, np.float32, [self._width])
            inputs, outputs = inputs | {"state": _STATE_UNIT}, outputs | {"next_state": "memory"}
        return {"step_seconds": self._seconds, "inputs": inputs, "outputs": outputs}
