"""Whether this machine plays each task's stored episode. `make platforms` runs it on ARM64."""

import json
import platform
import sys

import gymnasium as gym
import numpy as np

from tests.helpers import ROOT, SHIPPED, digest
from traffic_gym.engine.task.registry import env_id

_ENVS, _STEPS = 37, 20  # Only a batch this large reaches the code that transposes blocks of envs.


def _batch_agrees(task: str) -> bool:
    """With single envs, of which the digest covers one."""
    batch = gym.make_vec(env_id(task), _ENVS)
    singles = gym.make_vec(env_id(task), _ENVS, vectorization_mode="sync")
    batch.action_space.seed(0)
    for envs in (batch, singles):
        envs.reset(seed=0)
    for _ in range(_STEPS):
        actions = batch.action_space.sample()
        if not np.array_equal(batch.step(actions)[0], singles.step(actions)[0]):
            return False
    return True


def main() -> int:
    stored: dict[str, str] = {}
    for file in ROOT.glob("tests/stored/episodes*.json"):
        stored |= json.loads(file.read_text())
    print(f"{platform.system()} on {platform.machine()}, Python {platform.python_version()}")
    failed = False
    for task in SHIPPED:
        verdicts = {"episode": digest(task) == stored[task], "batch": _batch_agrees(task)}
        failed |= not all(verdicts.values())
        words = (f"{what} {'holds' if held else 'DIFFERS'}" for what, held in verdicts.items())
        print(f"{task}: {', '.join(words)}", flush=True)
    return failed


if __name__ == "__main__":
    sys.exit(main())
