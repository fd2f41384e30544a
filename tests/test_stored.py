"""Files that a released version wrote. They are never regenerated, and must always open."""

import json
import shutil

import pytest

from tests.helpers import ROOT
from traffic_gym import benchmark, evaluate, read_config
from traffic_gym.train import train

STORED = ROOT / "tests" / "stored" / "format-1"


@pytest.mark.parametrize("policy", ["", "policy.npz", "model.zip"])
def test_a_stored_run_gives_its_stored_result(policy):
    if policy == "model.zip":
        pytest.importorskip("stable_baselines3")
    stored = json.loads((STORED / "run/evaluation.json").read_text())
    result = evaluate(stored["env"], STORED / "run" / policy, 4, **stored["config"])
    assert result["return"].mean == pytest.approx(stored["policies"]["agent"]["return"]["mean"])


def test_a_stored_checkpoint_resumes(tmp_path):
    run = train("Platoon", shutil.copytree(STORED / "stopped", tmp_path / "run"), resume=True)
    assert json.loads((run / "run.json").read_text())["finished"]
    assert (run / "curve.csv").read_text().startswith((STORED / "stopped/curve.csv").read_text())


def test_stored_results_and_configs_open():
    assert "| expert | 1 | 1.000" in benchmark.load(STORED / "results.json").markdown()
    assert read_config(STORED / "config.toml").env == {"cars": 16, "p0": None, "horizon": 50}
