"""The measuring tools in perf/ and checks/."""

import json
import subprocess
import sys

import numpy as np
import pytest

from checks import drives
from perf.report import Report, at_least, at_most
from tests.helpers import ROOT
from traffic_gym import evaluate


@pytest.mark.parametrize(
    "line",
    ["perf --against . --store", "perf --against . --only tasks", "checks.papers --policy a"],
)
@pytest.mark.slow
def test_a_tools_option_is_honoured_or_refused(line):
    done = subprocess.run(
        [sys.executable, "-m", *line.split()], cwd=ROOT, capture_output=True, timeout=20
    )
    assert done.returncode == 2 and b"cannot go with" in done.stderr


def test_a_near_miss_is_within_noise_and_not_met(capsys):
    report = Report()
    report.targets([at_most("a", 11, 12), at_most("b", 13, 12), at_least("c", 0.95, 1)])
    verdicts = [line.split("|")[-2].strip() for line in capsys.readouterr().out.splitlines()[4:7]]
    assert verdicts == ["yes", "within noise", "within noise"] and not report.missed
    report.targets([at_least("d", 0.8, 1)])
    assert report.missed


def test_every_drive_meets_drivers_of_its_own(monkeypatch):
    seeds = []

    def play(policy, episodes, seed=0, **_):
        seeds.extend(range(seed, seed + episodes))
        return evaluate("Convoy-v1", policy, episodes, seed, seconds=5)

    monkeypatch.setattr(drives, "_drives", lambda _: ["a.csv", "b.csv"])
    monkeypatch.setattr(drives, "spread", lambda function, jobs: [function(*job) for job in jobs])
    drives.summed_up(play, 3, ["tuned"])
    assert len(set(seeds)) == 6


def test_the_interval_of_a_change_over_drivers_covers_the_truth():
    random, covered = np.random.default_rng(0), 0
    for _ in range(400):
        reference = random.normal([[50], [60], [90]], 5, (3, 16))
        own = reference * random.normal([[0.95], [0.9], [0.7]], 0.05, (3, 16))
        _, low, high = drives.mean_change(own, reference)
        covered += low < -0.15 < high
    assert 0.92 < covered / 400 < 0.98


@pytest.mark.parametrize("task", ["convoy-v1", "freeway-v1"])
def test_the_readmes_figures_rest_on_enough_drivers(task):
    stored = json.loads((ROOT / f"docs/results/checks/{task}-drivers.json").read_text())
    rows = stored["rows"]["`varied`"]
    assert rows["none"]["episodes"] >= 300
    assert all(row["fuel margin"] <= 0.15 * abs(row["fuel change"]) for row in rows.values())
