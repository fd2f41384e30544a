"""The fit, its report and its command."""

import json

import numpy as np
import pytest
from scipy.optimize import differential_evolution

from tests.calibration.known import KNOWN, NAMES, found_in, pair_of
from traffic_gym import calibrate
from traffic_gym.calibration.replay import RANGES, Replay, best_driver
from traffic_gym.storage.drives.pairs import Pair
from traffic_gym.storage.tables import columns_csv

CIRCLES = 1.3, 2.0, 1.0, 2.0


def fit_of(*pairs):
    return calibrate(pairs, units="m/s")


def changing(first, second):
    """A driver that becomes another in the middle of the pair."""
    late = np.clip((pair_of(first)["time"] - 30) / 5, 0, 1)
    return {k: (1 - late) * v + late * pair_of(second)[k] for k, v in pair_of(first).items()}


@pytest.mark.parametrize("step", [0.04, 0.1, 0.5])
def test_known_drivers_are_recovered(step):
    fit = fit_of(*(pair_of(driver, step) for driver in KNOWN))
    np.testing.assert_allclose(found_in(fit), KNOWN, rtol=0.01)
    assert max(*fit.gap_error, *fit.held_out_error) < 0.002
    assert min(*fit.default_gap_error, *fit.default_held_out_error) > 0.1
    assert not np.any(list(fit.at_edge.values()))


def test_they_are_recovered_from_noisy_uneven_samples():
    random, pairs = np.random.default_rng(0), []
    for driver in KNOWN:
        kept = np.r_[True, random.random(600) < 0.7]
        pair = {name: values[kept] for name, values in pair_of(driver).items()}
        pairs.append(pair | {"gap": pair["gap"] + random.normal(0, 0.1, kept.sum())})
    np.testing.assert_allclose(found_in(fit_of(*pairs)), KNOWN, rtol=0.1)


def test_the_default_driver_is_the_roads():
    fit = fit_of(pair_of(CIRCLES))
    assert max(fit.default_gap_error[0], fit.default_held_out_error[0]) < 1e-4


def test_the_held_out_half_is_not_seen_by_its_fit():
    fit = fit_of(changing(KNOWN[0], CIRCLES))
    assert fit.gap_error[0] < fit.default_gap_error[0]
    assert fit.held_out_error[0] > 2 * fit.default_held_out_error[0]


def test_the_search_does_as_well_as_a_global_one():
    replay = Replay.of(Pair(*changing(KNOWN[0], KNOWN[1]).values()))

    def loss(drivers):
        return replay.errors(drivers.reshape(4, -1)).sum(axis=0)

    options = {"vectorized": True, "updating": "deferred", "polish": False, "seed": 0, "tol": 1e-3}
    best = differential_evolution(loss, list(RANGES.values()), **options).fun
    assert loss(best_driver(replay))[0] < 1.001 * best


def test_the_report_has_the_edges_and_the_speeds():
    pairs = pair_of((1.5, 2.0, 3.6, 3.0)), pair_of(KNOWN[1])
    fit = fit_of(*pairs)
    assert fit.at_edge["tau"].tolist() == [True, False]
    assert fit.speed_range == pytest.approx(np.percentile([p["speed"] for p in pairs], [1, 99]))
    (tau,) = (line for line in str(fit).splitlines() if line.startswith("tau"))
    assert tau.split()[-6:] == ["0", "of", "2", "1", "of", "2"]
    assert f"to {fit.speed_range[1]:.1f} m/s" in str(fit)
    assert repr(fit).startswith("<Calibration of 2 pairs, median gap error")
    assert "<td>Held-out second half</td>" in fit._repr_html_()


def test_a_frame_has_a_row_for_each_pair():
    pytest.importorskip("pandas")
    frame = fit_of(*map(pair_of, KNOWN)).to_frame()
    np.testing.assert_allclose(frame[list(NAMES)], KNOWN, rtol=0.01)
    assert frame["seconds"].tolist() == [60] * 3


@pytest.mark.filterwarnings("ignore:.*the gap does not follow")  # A blend of two pairs.
def test_the_picture_shows_the_recorded_and_the_fitted_gap():
    pair = changing(*KNOWN[:2])
    fit = fit_of(pair)
    recorded, fitted, _ = (line.get_ydata() for line in fit.figure().axes[0].lines)
    np.testing.assert_allclose(recorded, pair["gap"])
    error = np.linalg.norm(fitted - recorded) / np.linalg.norm(recorded)
    assert error == pytest.approx(fit.gap_error[0])


def test_two_commands_lead_from_a_folder_to_a_table(cli, tmp_path):
    (tmp_path / "pairs").mkdir()
    for name, driver in zip("abc", KNOWN, strict=True):
        (tmp_path / "pairs" / f"{name}.csv").write_text(columns_csv(pair_of(driver)))
    (tmp_path / "pairs" / "d.csv").write_text("time,speed,leader_speed,gap\n0,1,1,9\n")
    assert "Give units" in cli("calibrate pairs")[2]
    status, out, errors = cli("calibrate pairs --units m/s --out drivers.json --picture fit.svg")
    assert status == 0
    assert "d.csv is left out: a fit needs 6 whole rows" in errors
    assert "<svg" in (tmp_path / "fit.svg").read_text()
    stored = json.loads((tmp_path / "drivers.json").read_text())
    assert (stored["format"], list(stored["left_out"])) == (1, ["d.csv"])
    assert stored["drivers"][2]["minGap"] == pytest.approx(KNOWN[2][3], rel=0.01)
    advised = out.splitlines()[-1].removeprefix("traffic-gym ")
    status, out, errors = cli(f"{advised} --episodes 2 --set seconds=10")
    assert (status, errors) == (0, "")
    assert "among the fitted drivers of drivers.json" in out
    assert "minus none" in out
