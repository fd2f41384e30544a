import pickle

import numpy as np
import pytest

from tests.helpers import make
from traffic_gym import InputError, evaluate, load_policy
from traffic_gym.catalog import CATALOG, weights_file

# What the shipped weights drive, and how far 150 other episodes may lie from that.
DRIVEN = {
    "PaceCar": ("flow", 0.630, 0.01),
    "Bottleneck": ("flow", 0.717, 0.01),
    "Cooperative": ("flow", 1.036, 0.01),
    "Motorway": ("mean_speed", 3.40, 0.04),
    "Platoon": ("return", -15, 6),  # A rare episode costs hundreds.
    "OpenRoad": ("return", 266, 1),
    "Merge": ("return", 431, 5),
    "RingRoad": ("flow", 2133, 20),
    "SmallRing": ("flow", 1401, 6),
    "Convoy": ("fuel", 54.5, 1.5),
    "Freeway": ("fuel", 81.5, 2.5),
}


def test_pretrained_drives_as_reported_on_unseen_seeds(task):
    metric, expected, margin = DRIVEN[task]
    assert evaluate(task, "pretrained", 150)[metric].mean == pytest.approx(expected, abs=margin)


# The same for `robust`, under all three disturbances and under none.
ROBUST = {
    "PaceCar": ("flow", 0.602, 0.628, 0.015),
    "Bottleneck": ("flow", 0.687, 0.720, 0.01),
    "Cooperative": ("flow", 1.017, 1.038, 0.02),
    "Merge": ("return", 412, 428, 10),
    "RingRoad": ("flow", 2138, 2144, 40),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [row.name for row in CATALOG if "robust" in row.weights])
def test_robust_drives_as_reported(name):
    metric, *expected, margin = ROBUST[name]
    disturbed = {"sensor_noise": 0.1, "sensor_delay": 2, "compliance": 0.9}
    driven = [evaluate(name, "robust", 64, **fields)[metric].mean for fields in (disturbed, {})]
    assert driven == pytest.approx(expected, abs=margin)


def changed(tmp_path, **changes):
    with np.load(weights_file("PaceCar")) as stored:
        arrays = {name: value for name, value in {**stored, **changes}.items() if value is not None}
    np.savez(tmp_path / "weights.npz", **arrays)
    return tmp_path / "weights.npz"


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format": 5}, "format 5 is newer"),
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
