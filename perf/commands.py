"""Running this checkout or another, and timing its `traffic-gym train`."""

import argparse
import os
import shlex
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
    used = _cpu_seconds()
    seconds = seconds_of(shlex.join(line), checkout, cold), _cpu_seconds() - used
    last = RunFolder(folder).curve()[-1]
    return Run(folder, *seconds, last["seconds"], last["steps"])


def seconds_of(line: str, checkout: Path = THIS_CHECKOUT, cold: bool = False) -> float:
    """Run a `traffic-gym` command in an empty folder, and return its wall time."""
    with TemporaryDirectory() as empty:  # As the working folder, no checkout is imported from it.
        settings = environment(checkout) | ({"NUMBA_CACHE_DIR": empty} if cold else {})
        command = [sys.executable, "-m", "traffic_gym", *shlex.split(line)]
        started = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True, cwd=empty, env=settings)
        return time.perf_counter() - started


def _cpu_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system
