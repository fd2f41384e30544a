"""Files that a released version wrote. They are never regenerated, and must always open."""

import json
import shutil

import numpy as np
import pytest
from gymnasium.spaces import Discrete

from tests.helpers import ROOT
from traffic_gym import benchmark, evaluate, read_config, register
from traffic_gym.train import sweep, train

STORED = ROOT / "tests" / "stored" / "format-1"
SECOND, THIRD, FOURTH, FIFTH = (STORED.with_name(f"format-{number}") for number in (2, 3, 4, 5))


def register_pedals():
    """The task of format 3's run."""

    def pedals(traffic, actions):
        own = np.take_along_axis(traffic.speed, traffic.agent_car, axis=1)
        return np.clip(own + actions - 1, 0, 5)

    register("StoredPedals", base="PaceCar", action=pedals, action_space=Discrete(3))


@pytest.mark.parametrize("policy", ["", "policy.npz", "model.zip"])
@pytest.mark.parametrize("folder", [STORED, SECOND, THIRD, FOURTH], ids=lambda folder: folder.name)
def test_a_stored_run_gives_its_stored_result(folder, policy):
    if policy == "model.zip":
        pytest.importorskip("stable_baselines3")
    register_pedals()
    stored = json.loads((folder / "run/evaluation.json").read_text())
    result = evaluate(stored["env"], folder / "run" / policy, 4, **stored["config"])
    assert result["return"].mean == pytest.approx(stored["policies"]["agent"]["return"]["mean"])


@pytest.mark.parametrize(
    ("folder", "task"),
    [
        (STORED, "Platoon"),
        (SECOND, "PaceCar"),
        (THIRD, "RingRoad"),
        (FOURTH, "SmallRing"),
        (FOURTH / "gradient", "Convoy-v1"),
        (FIFTH, "Motorway"),
    ],
)
def test_a_stored_checkpoint_resumes(folder, task, tmp_path):
    if folder is SECOND:
        pytest.importorskip("stable_baselines3")
    run = train(task, shutil.copytree(folder / "stopped", tmp_path / "run"), resume=True)
    assert json.loads((run / "run.json").read_text())["finished"]
    assert (run / "curve.csv").read_text().startswith((folder / "stopped/curve.csv").read_text())


def test_weights_with_the_penetration_rate_give_their_stored_result():
    stored = json.loads((FIFTH / "run/evaluation.json").read_text())
    result = evaluate(stored["env"], FIFTH / "run", 4, **stored["config"])
    assert result["return"].mean == pytest.approx(stored["policies"]["agent"]["return"]["mean"])


def test_a_sweep_still_knows_the_jobs_that_it_has_done(tmp_path):
    name = "PaceCar-ppo-seed0-d5e2f653"  # As version 0.1.0 named this job's folder.
    shutil.copytree(STORED / "run", tmp_path / name)
    (job,) = sweep("PaceCar", tmp_path, recipe={"algorithm": "ppo"}, workers=1)
    stored = json.loads((STORED / "run/evaluation.json").read_text())
    assert (job.name, job.metrics) == (name, stored["policies"]["agent"])


def test_a_mean_that_was_stored_wrong_is_told(tmp_path):
    data = json.loads((STORED / "results.json").read_text())
    data["iqm"]["main"]["expert"]["mean"] = 1.2
    (tmp_path / "results.json").write_text(json.dumps(data))
    with pytest.warns(UserWarning, match="stored as 1.200, but is 1.000"):
        benchmark.load(tmp_path)


def test_stored_drivers_open():
    with pytest.warns(UserWarning, match=r"fitted at steps of 0\.1 s, but step_seconds is 0\.5"):
        result = evaluate("Convoy-v1", "none", 4, drivers=STORED / "drivers.json", seconds=100)
    assert result["fuel"].mean == pytest.approx(56.8947, rel=1e-4)


def test_stored_results_and_configs_open():
    assert "| expert | 1 | 1.000" in benchmark.load(STORED / "results.json").markdown()
    assert read_config(STORED / "config.toml").env == {"cars": 16, "p0": None, "horizon": 50}
    assert "| main | expert | 1 of 1 |" in benchmark.load(SECOND / "results.json").markdown()


def test_a_stored_rule_and_the_results_of_waves_open():
    stored = json.loads((FOURTH / "rule-evaluation.json").read_text())
    result = evaluate("Convoy", FOURTH / "rule.json", 4, **stored["config"])
    assert result["fuel"].mean == pytest.approx(stored["policies"]["rule"]["fuel"]["mean"])
    assert "| lengths | tuned | 7 of 7 |" in benchmark.load(FOURTH / "results.json").markdown()
