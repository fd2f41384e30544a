"""A TensorBoard log of scalars. SB3's logger would import torch, which takes seconds."""

import sys
from collections import defaultdict
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from statistics import fmean
from time import time


class ScalarLog:
    def __init__(self, folder: Path) -> None:
        self._writer = None
        if find_spec("tensorboard"):
            module = import_module("tensorboard.summary.writer.event_file_writer")
            self._writer = module.EventFileWriter(str(folder))
        else:
            print("TensorBoard's logs are left out: they need the 'train' extra.", file=sys.stderr)
        self._values: dict[str, list[float]] = defaultdict(list)

    def add(self, group: str, **values: float) -> None:
        for name, value in values.items():
            self._values[f"{group}/{name}"].append(value)

    def write(self, step: int) -> None:
        """Log the mean of what was added under each name since the last call."""
        means = {tag: fmean(values) for tag, values in self._values.items()}
        self._values.clear()
        if self._writer:
            module = import_module("tensorboard.compat.proto.event_pb2")
            event = module.Event(wall_time=time(), step=step)
            for tag, mean in means.items():
                event.summary.value.add(tag=tag, simple_value=mean)
            self._writer.add_event(event)
            self._writer.flush()

    def close(self) -> None:
        if self._writer:
            self._writer.close()
