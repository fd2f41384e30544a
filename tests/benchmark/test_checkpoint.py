"""An interrupted benchmark resumes, but only if nothing that decides its results has changed."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import ROOT
from traffic_gym import evaluate
from traffic_gym.benchmark.checkpoint import read_checkpoint
from traffic_gym.evaluation.grid.trials import Trial

SUITE = """
episodes = 3
baselines = [{ tasks = ["PaceCar"], names = ["expert"] }]
main = ["PaceCar"]
[short]
PaceCar = [{ horizon = 20 }, { horizon = 30 }]
"""
AGENT = """
from pathlib import Path
import numpy as np

def make(env):
    import limits
    speed = min(int(Path("speed.txt").read_text()), limits.TOP)
    return lambda observations: np.full(len(observations), speed)
"""
COMMAND = "benchmark --suite suite.toml --workers 1 --policy code=agent:make --policy net=net.npz"
CHECKPOINT = Path("results/benchmark-checkpoint.jsonl")
TRIALS = 15  # The two entries, `published`, `expert` and `tuned`, on three cases.


@pytest.fixture
def benchmark(cli, monkeypatch):
    """Runs the command as a new process would. Returns its status, its errors and its trials."""
    files = {"suite.toml": SUITE, "agent.py": AGENT, "limits.py": "TOP = 5", "speed.txt": "2"}
    for name, text in files.items():
        Path(name).write_text(text)
    shutil.copy(ROOT / "baselines/pretrained/PaceCar.npz", "net.npz")
    monkeypatch.setattr("traffic_gym.benchmark.Results._pictures", lambda *_: {})
    run_trial = Trial.run

    def run(*more, stop_after=None):
        played = []

        def counted(trial, policy):
            if len(played) == stop_after:
                raise KeyboardInterrupt
            played.append(trial)
            return run_trial(trial, policy)

        monkeypatch.setattr(Trial, "run", counted)
        status, _, errors = cli(COMMAND, *more)
        for module in ("agent", "limits"):
            sys.modules.pop(module, None)
        return status, errors, len(played)

    return run


def test_it_resumes_twice_and_ends_with_the_same_results(benchmark):
    status, errors, played = benchmark("--out", "whole")
    assert (status, played) == (0, TRIALS) and "Resuming" not in errors
    status, errors, _ = benchmark(stop_after=5)
    assert status == 130 and "the same command" in errors
    CHECKPOINT.write_bytes(CHECKPOINT.read_bytes()[:-9])  # A kill can cut the last line short.
    assert "4 of 15 evaluations are kept" in benchmark(stop_after=6)[1]
    status, errors, played = benchmark()
    assert status == 0 and "Resuming" in errors and "9 of 15" in errors
    assert played == 6 + 1  # The user's code repeats one trial, as a check.
    for name in ("results.json", "results.md"):
        assert Path("results", name).read_text() == Path("whole", name).read_text()
    assert not CHECKPOINT.exists()


def write(name, text):
    return lambda: Path(name).write_text(text)


def other_weights():
    shutil.copy(ROOT / "baselines/pretrained/PaceCar-robust.npz", "net.npz")


@pytest.mark.filterwarnings("default:The interrupted benchmark")
@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (other_weights, "", "a policy has changed"),
        (write("agent.py", AGENT + "# Edited."), "", "a policy has changed"),
        (write("limits.py", "TOP = 5 - 1"), "", "limits.py has changed"),
        (write("speed.txt", "1"), "", "no longer gives the same episodes on PaceCar"),
        (write("suite.toml", "seed = 7" + SUITE), "", "the suite or its settings has changed"),
        (list, "--episodes 2", "the suite or its settings has changed"),
        (write(CHECKPOINT, '{"form'), "", "damaged"),
    ],
    ids=["weights", "code", "imported code", "data", "suite", "episodes", "damage"],
)
def test_it_starts_afresh_after_a_change_and_sets_the_old_work_aside(
    benchmark, change, options, cause
):
    benchmark(stop_after=2)
    change()
    before = CHECKPOINT.read_bytes()
    _, errors, _ = benchmark(*options.split(), stop_after=2)
    assert "starts afresh" in errors and cause in errors and "Resuming" not in errors
    assert CHECKPOINT.with_suffix(".old.jsonl").read_bytes() == before
    assert json.loads(CHECKPOINT.read_text().splitlines()[1])["trial"] == 0


def test_a_newer_format_is_refused_and_left_alone(benchmark):
    CHECKPOINT.parent.mkdir()
    CHECKPOINT.write_text('{"format": 2}\n')
    status, errors, _ = benchmark()
    assert status == 2 and "Upgrade" in errors and CHECKPOINT.read_text() == '{"format": 2}\n'


@pytest.mark.filterwarnings("default:The interrupted benchmark")
def test_a_stored_checkpoint_opens(benchmark):
    stored = ROOT / "tests/stored/format-1" / CHECKPOINT.name
    published = read_checkpoint(stored).trials[0]
    again = evaluate("PaceCar", "published", 3, published["seeds"].start)
    assert np.array_equal(published["samples"]["return"], again.samples["return"])
    CHECKPOINT.parent.mkdir()
    shutil.copy(stored, CHECKPOINT)
    assert "traffic_gym has changed" in benchmark(stop_after=0)[1]
