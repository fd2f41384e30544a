"""Numbers and messages that once misled."""

import csv
import subprocess
import sys
import tempfile

import numpy as np
import pytest

from tests.helpers import ROOT, TINY, make, run_python
from traffic_gym import InputError, compare, evaluate, tune

TIMES = np.arange(300)
WAVES = TIMES, 15 + 8 * np.sin(TIMES / 4)


def test_wave_gain_is_undefined_until_the_wave_has_reached_the_last_car():
    def gain(**fields):
        return evaluate("Convoy", "published", 2, drive=WAVES, **fields)["wave_gain"].mean

    assert np.isnan(gain(seconds=76))
    assert gain(seconds=76, cars=10) > 0.01


def test_si_units_do_not_count_steps():
    steps = {"step_seconds": [0.2, 0.1]}
    found = compare("Convoy", "random", steps, 8, drive=WAVES, cars=10, controlled=0, seconds=100)
    coarse, fine = found.intervals("random", "fuel_cost", "si")
    assert coarse.mean == pytest.approx(fine.mean, rel=0.1)
    stop = [0, 5, 9, 13, 17], [30, 30, 0, 0, 0]
    found = compare("Convoy", "random", steps, 8, drive=stop, cars=4, controlled=0)
    coarse, fine = found.intervals("random", "hard_braking", "si")
    assert coarse.mean == pytest.approx(fine.mean, rel=0.1) and fine.mean > 1
    assert set(found.table("flow", "si")["unit"]) == {"cars/h"}  # As programs have read it.


def test_every_detector_is_written_and_si_takes_metres(cli, tmp_path):
    def table(options):
        assert cli(f"record Merge --set horizon=120 {options}")[0] == 0
        with (tmp_path / "cars.csv").open() as file:
            return list(csv.DictReader(file))

    both, first = table("--detector 150 --detector 250"), table("--detector 150")
    assert [row["detector"] for row in both] == ["150", "150", "250", "250"]
    assert [row["count"] for row in both[:2]] == [row["count"] for row in first]
    in_metres = table("--detector 1125 --units si")
    assert [row["count"] for row in in_metres] == [row["count"] for row in first]
    assert "Use 0 to below 2250" in cli("record Merge --detector 2250 --units si")[2]


def test_no_repeated_option_drops_a_value_in_silence(cli):
    _, _, errors = cli("record PaceCar --set horizon=5 --out a.csv --out b.csv --seed 1 --seed 2")
    assert "--out is given 2 times" in errors and "--seed is given 2 times" in errors


def near(view, gain, aim=0.037):
    return -np.minimum(np.abs(np.log((gain + 1e-9) / aim)), 50) / 50


def tuned(ranges):
    """The return rises with the action, up to 0."""
    from traffic_gym import register

    register("Echo", base="Platoon", reward=lambda traffic: traffic.action[:, 0], horizon=1)
    return tune("Echo", near, ranges, effort=0.3).constants


@pytest.mark.filterwarnings("error:ranges")
@pytest.mark.parametrize("span", [(0.001, 1000), (0.01, 1, "log")])
def test_a_wide_range_is_searched_on_a_log_scale(span):
    assert tuned({"gain": span})["gain"] == pytest.approx(0.037, rel=0.02)


@pytest.mark.parametrize("span", [(0, 1000), (0.05, 0.1)])
def test_a_constant_at_an_edge_is_warned_of(span):
    with pytest.warns(UserWarning, match="gain ended at .* the edge"):
        tuned({"gain": span})


def test_a_constant_can_be_held_fixed():
    assert tuned({"gain": (0, 1), "aim": 0.5}) == pytest.approx({"gain": 0.5, "aim": 0.5}, rel=0.01)


@pytest.mark.parametrize(
    ("task", "ranges", "fields", "words"),
    [
        ("Convoy", {"steers": (0, 1)}, {}, "steers has no effect"),
        ("Freeway", {"steers": (0, 1)}, {"lanes": 1}, "steers has no effect"),
        ("Convoy", {"k1": (-1e308, 1e308)}, {}, "is no range"),
        ("Convoy", {"k1": (0, 1e-320)}, {}, "is no range"),
        ("Convoy", {"k1": (0, 1, "log")}, {}, "above 0"),
    ],
)
def test_a_range_that_cannot_be_searched_is_refused(task, ranges, fields, words):
    with pytest.raises(InputError, match=words):
        tune(task, "acc", ranges, effort=0.001, seconds=1, **fields)


def test_a_road_of_trucks_alone_runs():
    assert evaluate("Convoy", "published", 2, cars=5, controlled=0, trucks=1.0)["fuel"].mean > 200


def test_errors_name_the_cause():
    with pytest.raises(InputError, match=r"Bottleneck needs one.* none, published, expert"):
        evaluate("Bottleneck")
    with pytest.raises(InputError, match="the limit of 1,000,000,000 steps"):
        make("Convoy", seconds=1e9)
    with pytest.raises(InputError, match=r"'lanes'\. Allowed"):
        make("Bottleneck", lanes=4)


def test_sumo_runs_with_a_comma_in_the_temporary_folders_path(tmp_path, monkeypatch):
    pytest.importorskip("libsumo")
    from traffic_gym import sumo

    (tmp_path / "a,b").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "a,b"))
    assert sumo.evaluate("none", 1, seconds=5)["flow"].mean > 0


def test_sumos_drivers_pass_on_the_right_as_ours_do():
    libsumo = pytest.importorskip("libsumo")
    from traffic_gym.engine.batch.batch import Batch
    from traffic_gym.sumo.resolve import choose_road
    from traffic_gym.sumo.session import Session

    with Session.borrowed():
        batch = Batch(choose_road("Freeway", {"cars": 30}).road, 1)
        batch.reset(0)
        assert libsumo.simulation.getOption("lanechange.overtake-right") == "true"


def test_batch_ppo_trains_without_the_train_extra(tmp_path):
    code = f"""
import sys
sys.modules.update(dict.fromkeys(["torch", "stable_baselines3", "tensorboard"]))
from traffic_gym.train import train
train("PaceCar", "run", {TINY["batch-ppo"]}, horizon=20, episodes=2)
"""
    run_python(code, cwd=tmp_path)
    assert (tmp_path / "run/model.zip").exists() and not (tmp_path / "run/tensorboard").exists()


@pytest.mark.parametrize(
    "line",
    ["perf --against . --store", "perf --against . --only tasks", "checks.papers --policy a"],
)
def test_a_tools_option_is_honoured_or_refused(line):
    done = subprocess.run(
        [sys.executable, "-m", *line.split()], cwd=ROOT, capture_output=True, timeout=20
    )
    assert done.returncode == 2 and b"cannot go with" in done.stderr
