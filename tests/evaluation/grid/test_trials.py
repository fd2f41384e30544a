import multiprocessing
import os
import subprocess
import sys
import threading
import time
import warnings

import numpy as np
import pytest

from tests.train.runs.test_sweeps import cluster
from traffic_gym import InputError, benchmark, compare

POINTS = {"cars": range(10, 18)}
SHORT = {"episodes": 3, "horizon": 20}


def same(one, other):
    return one.csv() == other.csv()


def waiting_for_a_worker(folder, there):
    """A policy that does `there` in a worker. At home, its later points wait for that."""
    home, sign = os.getpid(), folder / "began"

    def policy(seen):
        if os.getpid() != home:
            sign.touch()
            there()
        elif seen.shape[1] == 3:
            deadline = time.monotonic() + 200
            while not sign.exists() and time.monotonic() < deadline:
                time.sleep(0.05)
        return np.full(seen.shape[:-1], 2)

    return policy


@pytest.mark.slow
@pytest.mark.parametrize(
    ("there", "told"),
    [
        (lambda: warnings.warn("from afar", stacklevel=1), "from afar"),
        (lambda: os._exit(1), "played here: The worker process died"),
        (lambda: 1 / 0, "played here: ZeroDivisionError"),
    ],
)
def test_what_happens_in_a_worker_is_told_and_changes_no_number(there, told, tmp_path):
    policies, vary = {"mine": waiting_for_a_worker(tmp_path, there)}, {"controlled": [1, 3, 3, 2]}
    with pytest.warns(UserWarning, match=told):
        spread = compare("PaceCar", policies, vary, workers=2, **SHORT)
    assert same(spread, compare("PaceCar", policies, vary, workers=1, **SHORT))
    assert not multiprocessing.active_children()


def test_a_policy_that_cannot_be_sent_or_keeps_state_is_played_here():
    def policies():
        lock, random = threading.Lock(), np.random.default_rng(0)
        np.random.seed(0)  # noqa: NPY002
        return {
            "locked": lambda seen: np.full(len(seen), 2 + lock.locked()),
            "drawing": lambda seen: random.integers(6, size=len(seen)),
            "global": lambda seen: np.random.randint(6, size=len(seen)),  # noqa: NPY002
        }

    assert same(*(compare("PaceCar", policies(), POINTS, workers=n, **SHORT) for n in (1, 2)))


@pytest.mark.default_workers
def test_a_small_job_starts_no_process():
    started = []

    def look(done, total):
        started.extend(multiprocessing.active_children())

    compare("PaceCar", None, {"cars": [12]}, workers=1, **SHORT)  # Compiling is no small job.
    compare("PaceCar", None, {"cars": [12, 14]}, on_progress=look, **SHORT)
    assert started == []


def test_workers_and_a_scheduler_exclude_each_other():
    with pytest.raises(InputError, match="Choose one"):
        benchmark.run(tasks="PaceCar", workers=2, scheduler="tcp://127.0.0.1:1")
    with pytest.raises(InputError, match="workers: 0"):
        compare("PaceCar", workers=0)


UNGUARDED = """
import traffic_gym as t
print("began")
t.register("Mine", base="Platoon", reward=lambda traffic: 2 * traffic.reward)
def make(env):
    return lambda seen: 0.1 * seen[..., 1]
def run(n):
    tasks = ["Platoon", "Mine"]
    return t.benchmark.run({"mine": make}, tasks, episodes=4, transfer=False, workers=n)
print(run(2).markdown(True) == run(1).markdown(True))
"""


@pytest.mark.slow
def test_a_script_needs_no_guard(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED)
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.stdout.split(), done.stderr) == (["began", "True"], "")


@pytest.mark.slow
def test_a_cluster_gives_the_same_numbers(tmp_path):
    pytest.importorskip("distributed")
    mine = waiting_for_a_worker(tmp_path, lambda: None)
    policies = {"weights": "pretrained", "rule": "random", "mine": mine}
    with cluster(tmp_path) as (address, _):
        remote = compare("PaceCar", policies, POINTS, scheduler=address, **SHORT)
    assert (tmp_path / "began").exists()
    assert same(remote, compare("PaceCar", policies, POINTS, workers=1, **SHORT))
