import pickle
import zipfile
from operator import sub

import numpy as np
import pytest
from typer.main import get_command

from docs.tools.results import stored_case
from tests.helpers import best_baseline, brief_evaluation, make
from traffic_gym import InputError, baselines, configs, evaluate, load_policy
from traffic_gym.catalog import weights_file
from traffic_gym.cli import app
from traffic_gym.configs.records import record_of, records


@pytest.mark.slow_except("PaceCar", "Convoy-v1")
def test_the_best_baseline_drives_as_reported(task):
    """Paired, on the suite's own episodes: unpaired, another baseline could pass for it."""
    (suite, case), best = stored_case(task), best_baseline(task)
    names = best, case["reference"]
    pair = (brief_evaluation(task, name, suite["episodes"], suite["seed"]) for name in names)
    reported = case["policies"][best]["minus_published"]["return"]
    margin = (reported["high"] - reported["low"]) / 10  # For other CPUs' rounding.
    assert sub(*pair)["return"].mean == pytest.approx(reported["mean"], abs=margin)


def test_each_weights_file_has_a_record_that_says_how_it_was_made():
    command, files = get_command(app).commands["train"], set()
    for name, record in records().items():
        for task, made in record.weights.items():
            files.add(weights_file(task, name))
            assert name in baselines.names(make(task, **record.needs))
            assert "of" in made or (configs.FOLDER / "recipes" / made["recipe"]).is_file()
            assert (configs.FOLDER / "recipes" / made.get("start", "")).exists()
            for options in (made.get("options", ""), made.get("then", "")):
                command.make_context("train", [task, *options.split()])
    assert files == set(weights_file("PaceCar").parent.iterdir())


def test_each_baseline_has_a_record(task):
    assert all(record_of(name) in records().values() for name in baselines.names(task))


# The same for `robust`, under all three disturbances and under none. Convoy-v1's has its own tests.
ROBUST = {
    "PaceCar": ("flow", 0.602, 0.628, 0.015),
    "Bottleneck": ("flow", 0.687, 0.720, 0.01),
    "Cooperative": ("flow", 1.017, 1.038, 0.02),
    "Merge": ("return", 412, 428, 10),
    "RingRoad": ("flow", 2138, 2144, 40),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(records()["robust"].weights.keys() - {"Convoy-v1"}))
def test_robust_drives_as_reported(name):
    metric, *expected, margin = ROBUST[name]
    disturbed = {"sensor_noise": 0.1, "sensor_delay": 2, "compliance": 0.9}
    driven = [evaluate(name, "robust", 64, **fields)[metric].mean for fields in (disturbed, {})]
    assert driven == pytest.approx(expected, abs=margin)


@pytest.mark.parametrize(
    ("name", "fields", "least_gain"),
    [
        ("Motorway", {"controlled": 64}, 0.12),
        ("Motorway", {"controlled": "all"}, 0.3),
        ("Motorway", {"length": 200, "cars": 48, "controlled": 32}, 0.1),
        ("OpenRoad", {"p_controlled": 0.75, "controlled": 96}, 0.1),
    ],
)
def test_team_beats_the_published_rule_at_any_penetration_rate(name, fields, least_gain):
    team, rule = (evaluate(name, policy, 16, **fields) for policy in ("team", "published"))
    assert team["return"].mean > (1 + least_gain) * rule["return"].mean


def test_team_beats_the_rule_that_was_tuned_for_64_cars():
    team, rule = (evaluate("Motorway", name, 32, controlled=64) for name in ("team", "tuned-here"))
    assert (team - rule)["mean_speed"].low > 0


def changed(tmp_path, **changes):
    with np.load(weights_file("PaceCar")) as stored:
        arrays = {name: value for name, value in {**stored, **changes}.items() if value is not None}
    np.savez(tmp_path / "weights.npz", **arrays)
    return tmp_path / "weights.npz"


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format": 6}, "format 6 is newer"),
        ({"format": None}, "no valid format number"),
        ({"head": None}, "lacks head"),
        ({"head": "clip"}, "clip head"),
        ({"activation": "sine"}, "unknown activation"),
        ({"biases_0": None}, "layer 0"),
        ({"weights_1": np.zeros((2, 2))}, "layer 1"),
        ({"weights_0": np.full((10, 32), np.nan)}, "layer 0"),
    ],
)
def test_a_damaged_file_is_refused_with_the_cause(tmp_path, changes, cause):
    with pytest.raises(InputError, match=f"weights.npz: .*{cause}"):
        load_policy(changed(tmp_path, **changes), "PaceCar")


def test_another_archive_such_as_a_torch_file_is_refused_with_advice(tmp_path):
    with zipfile.ZipFile(tmp_path / "actor.pt", "w") as archive:
        archive.writestr("actor/data.pkl", b"")
    with pytest.raises(InputError, match=r"not a weights file of this package.*MODULE:FUNCTION"):
        load_policy(tmp_path / "actor.pt", "PaceCar")


def test_a_file_cut_anywhere_is_refused(tmp_path):
    data = weights_file("PaceCar").read_bytes()
    for size in range(0, len(data), 397):
        (tmp_path / "cut.npz").write_bytes(data[:size])
        with pytest.raises(InputError, match=r"cut\.npz: truncated"):
            load_policy(tmp_path / "cut.npz", "PaceCar")


def test_weights_for_another_task_are_refused():
    with pytest.raises(InputError, match=r"trained on traffic_gym/PaceCar-v0 .* this Motorway"):
        load_policy(weights_file("PaceCar"), "Motorway")
    with pytest.raises(InputError, match="6 outputs; PaceCar has 4 actions"):
        evaluate("PaceCar", "pretrained", v_max=3)


def test_weights_never_unpickle(tmp_path):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    (tmp_path / "pickled.npz").write_bytes(pickle.dumps(Marker()))
    for path in (changed(tmp_path, env=np.array([Marker()])), tmp_path / "pickled.npz"):
        with pytest.raises(InputError, match="not a weights file"):
            load_policy(path, "PaceCar")
    assert not (tmp_path / "unpickled").exists()


def test_the_error_of_shipped_weights_does_not_say_where_the_package_lies():
    with pytest.raises(InputError, match=r"^pretrained: RingRoad\.npz: trained on"):
        load_policy("pretrained", make("RingRoad", broadcast=False))
