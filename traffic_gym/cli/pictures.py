"""Space-time diagrams of several policies, for `render` and `evaluate`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from traffic_gym.engine.task.task import Task
from traffic_gym.evaluation.recording import trace_of
from traffic_gym.plots.canvas import picture_bytes
from traffic_gym.plots.diagram import comparison
from traffic_gym.storage import files


def write_diagrams(
    out: Path,
    task: Task[Any],
    policies: Mapping[str, Any],
    seed: int,
    units: Any,
    frame: str | None,
) -> None:
    traces = {name: trace_of(task, policy, seed) for name, policy in policies.items()}
    files.write_files({out: picture_bytes(comparison(traces, units, frame), out.suffix)})
