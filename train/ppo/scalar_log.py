"""A TensorBoard log of numbers. SB3's logger would import torch, which takes seconds."""

from collections import defaultdict
from pathlib import Path
from statistics import fmean
from time import time

from tensorboard.compat.proto.event_pb2 import Event  # type: ignore[import-untyped]
from tensorboard.summary.writer.event_file_writer import EventFileWriter  # type: ignore[import-untyped]


class ScalarLog:
    def __init__(self, folder: Path) -> None:
        self._writer = EventFileWriter(str(folder))
        self._values: dict[str, list[float]] = defaultdict(list)

    def add(self, group: str, **values: float) -> None:
        for name, value in values.items():
            self._values[f"{group}/{name}"].append(value)

    def write(self, step: int) -> None:
        """Log the mean of what was added under each name since the last call."""
        event = Event(wall_time=time(), step=step)
        for tag, values in self._values.items():
            event.summary.value.add(tag=tag, simple_value=fmean(values))
        self._values.clear()
        self._writer.add_event(event)
        self._writer.flush()

    def close(self) -> None:
        self._writer.close()
