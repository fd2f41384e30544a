"""Running this checkout or another, and timing its `traffic-gym train`."""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from traffic_gym.storage.run_folder import RunFolder

THIS_CHECKOUT = Path(__file__).resolve().parent.parent


def other_checkout(text: str) -> Path:
    """For argparse. Given any other folder, this checkout would stand in for it."""
    if not Path(text, ".editable").is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a checkout of traffic_gym.")
    return Path(text).resolve()


def environment(checkout: Path, *more: Path) -> dict[str, str]:
    """For a process that imports the package from `checkout`."""
    path = os.pathsep.join(map(str, (checkout / ".editable", *more)))
    return {**os.environ, "PYTHONPATH": path}


class Run(NamedTuple):
    folder: Path
    command_seconds: float
    cpu_seconds: float  # The command's. A busy machine changes them less.
    training_seconds: float  # With validation and saving.
    steps: float

    @property
    def training_cpu_seconds(self) -> float:
        """An estimate, by the share of a core that the whole command had."""
        return self.training_seconds * min(self.cpu_seconds / self.command_seconds, 1)


def train(
    folder: Path,
    task: str,
    seed: int,
    *more: str,
    checkout: Path = THIS_CHECKOUT,
    cold: bool = False,
) -> Run:
    """One run in a process of its own. A `cold` one starts with an empty cache of kernels."""
    folder = folder.resolve() / f"{task}-{seed}"
    line = ["train", task, "--seed", str(seed), "--out", str(folder), "--overwrite", *more]
    with TemporaryDirectory() as empty:  # Also the working folder, so that no checkout is.
        settings = environment(checkout)
        settings |= {"NUMBA_CACHE_DIR": empty} if cold else {}
        started, used = time.perf_counter(), _cpu_seconds()
        subprocess.run(
            [sys.executable, "-m", "traffic_gym", *line],
            check=True,
            capture_output=True,
            cwd=empty,
            env=settings,
        )
        seconds = time.perf_counter() - started, _cpu_seconds() - used
    last = RunFolder(folder).curve()[-1]
    return Run(folder, *seconds, last["seconds"], last["steps"])


def _cpu_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system
