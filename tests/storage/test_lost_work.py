"""Other processes, programs and code pages cost no result."""

import multiprocessing
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from tests.helpers import TINY, wait_until
from traffic_gym import InputError, benchmark
from traffic_gym.train import sweep, train

COMMAND = [sys.executable, "-m", "traffic_gym"]
SHORT = "--algorithm cem --steps 40000 --set horizon=20 --episodes 2 --train population=8"


@pytest.mark.slow
def test_runs_started_at_once_get_a_folder_each(tmp_path):
    lines = [f"train PaceCar {SHORT} --seed {seed}".split() for seed in (0, 1)]
    runs = [
        subprocess.Popen([*COMMAND, *line], cwd=tmp_path, stdout=subprocess.DEVNULL)
        for line in lines
    ]
    assert [run.wait() for run in runs] == [0, 0]
    assert len({path.read_text() for path in tmp_path.glob("runs/*/run.json")}) == 2


@pytest.mark.parametrize("how", [{"overwrite": True}, {"resume": True}])
def test_a_folder_in_use_is_refused(how, tmp_path):
    refusals = []

    def intrude(*progress):
        with pytest.raises(InputError, match="in use") as refusal:
            train("PaceCar", tmp_path, TINY["cem"], horizon=10, **how)
        refusals.append(refusal)

    train("PaceCar", tmp_path, TINY["cem"], horizon=10, on_progress=intrude)
    assert refusals


@pytest.mark.slow
def test_no_text_stops_a_command(tmp_path):
    name = "\N{GREEK SMALL LETTER GAMMA}"
    line = f"benchmark --policy {name}=expert --task Platoon --episodes 2 --no-transfer --out r"
    environment = {**os.environ, "PYTHONIOENCODING": "cp1252"}
    done = subprocess.run(
        [*COMMAND, *line.split()], cwd=tmp_path, env=environment, capture_output=True
    )
    assert done.returncode == 0
    assert b"\\u03b3" in done.stdout
    assert name in benchmark.load(tmp_path / "r").data["iqm"]["main"]


@pytest.mark.parametrize(
    ("line", "saved"),
    [
        ("benchmark --task Platoon --episodes 2 --no-transfer", "results.json"),
        (f"train PaceCar {SHORT} --steps 1", "evaluation.json"),
    ],
)
def test_results_are_saved_before_they_are_printed(line, saved, cli, tmp_path, monkeypatch):
    def closed(*arguments, **keywords):
        raise OSError("the terminal is gone")

    monkeypatch.setattr("rich.console.Console.print", closed)
    assert cli(f"{line} --out here")[0] == 2
    assert (tmp_path / "here" / saved).exists()


@pytest.mark.slow
def test_a_killed_worker_fails_only_its_own_job(tmp_path):
    def kill_one():
        wait_until(lambda: len(multiprocessing.active_children()) == 2)
        time.sleep(0.3)  # Until it has its job. One that dies idle is replaced, and none fails.
        multiprocessing.active_children()[0].kill()

    threading.Thread(target=kill_one).start()
    settings = {"recipe": TINY["cem"], "fields": {"horizon": 10}, "episodes": 2, "workers": 2}
    errors = [job.error for job in sweep("PaceCar", tmp_path, range(6), **settings) if job.error]
    assert len(errors) == 1
    assert "died" in errors[0]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_workers_end_with_their_sweep(tmp_path):
    def alive(pid):
        stat = Path(f"/proc/{pid}/stat")
        return stat.exists() and stat.read_text().split()[2] != "Z"

    def children():
        lists = Path(f"/proc/{process.pid}/task").glob("*/children")
        return [pid for listed in lists for pid in listed.read_text().split()]

    line = "sweep PaceCar --algorithm cem --steps 100000000000 --workers 1"
    process = subprocess.Popen(
        [*COMMAND, *line.split()], cwd=tmp_path, env={**os.environ, "TMPDIR": str(tmp_path)}
    )
    wait_until(lambda: list(tmp_path.glob("*/run.json")))
    workers = children()
    process.kill()
    process.wait()
    try:
        assert workers
        deadline = time.monotonic() + 20
        while any(map(alive, workers)) and time.monotonic() < deadline:
            time.sleep(0.05)
        assert not any(map(alive, workers))
    finally:
        for pid in filter(alive, workers):
            os.kill(int(pid), 9)


def hold(name, monkeypatch):
    """As Excel does on Windows."""
    replace = os.replace

    def refusing(source, target):
        if Path(target).name == name:
            raise PermissionError(13, "Permission denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)


def test_training_goes_on_while_its_curve_is_held(tmp_path, monkeypatch):
    hold("curve.csv", monkeypatch)
    with pytest.warns(UserWarning, match=r"curve\.csv.*curve\.unsaved\.csv"):
        train("PaceCar", tmp_path, TINY["cem"], horizon=10)
    assert len((tmp_path / "curve.unsaved.csv").read_text().splitlines()) == 4
    assert (tmp_path / "evaluation.json").exists()


def test_a_run_whose_policy_is_held_can_be_finished_later(tmp_path, monkeypatch):
    with monkeypatch.context() as held:
        hold("policy.npz", held)
        with pytest.warns(UserWarning, match="policy"), pytest.raises(OSError, match="policy"):
            train("PaceCar", tmp_path, TINY["cem"], horizon=10)
    train("PaceCar", tmp_path, resume=True)
    assert [path.name for path in tmp_path.glob("policy*")] == ["policy.npz"]
