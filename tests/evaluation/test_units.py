import csv

import numpy as np
import pytest
from matplotlib.figure import Figure

from traffic_gym import InputError, compare, density_sweep, evaluate, plots, record

TIMES = np.arange(300)
WAVES = TIMES, 15 + 8 * np.sin(TIMES / 4)


def test_si_units_scale_metrics_and_fields():
    found = compare("PaceCar", ["expert"], {"density": [0.1, 0.2]}, 3, horizon=30)
    for metric, factor in {"flow": 3600, "mean_speed": 7.5, "stopped": 1}.items():
        own, si = found.table(metric), found.table(metric, "si")
        np.testing.assert_allclose(si["mean"], factor * own["mean"])
    np.testing.assert_allclose(si["density"], [1000 / 75, 2000 / 75])
    with pytest.raises(InputError, match="units"):
        found.table(units="imperial")


@pytest.mark.parametrize("task", ["SmallRing", "Convoy"])
def test_a_road_in_metres_is_in_si_already(task):
    found = compare(task, ["published"], {"horizon": [20]}, 2)
    assert found.intervals("published", "flow", "si") == found.intervals("published", "flow")


def test_minus_gives_paired_differences():
    found = compare("PaceCar", ["published", "expert"], {"cars": [14]}, 5, horizon=50)
    expert, published = (evaluate("PaceCar", p, 5, horizon=50) for p in ("expert", "published"))
    paired = (expert - published)["flow"]
    assert found.intervals("expert", minus="published") == [pytest.approx(paired)]


def test_figures_label_their_units():
    trace = record("PaceCar", "expert", horizon=20)
    sweep = density_sweep("PaceCar", "expert", [0.1, 0.2], episodes=2, horizon=20)
    for ax, unit in (
        (plots.fundamental_diagram(sweep, Figure().subplots(), units="si"), "veh/km"),
        (plots.speeds(trace, Figure().subplots(), units="si"), "m/s"),
        (plots.space_time(trace, Figure().subplots(), units="si"), "(m)"),
    ):
        assert unit in ax.get_xlabel() + ax.get_ylabel()


def test_a_curve_is_saved_as_pdf_svg_and_csv(cli, tmp_path):
    line = "evaluate Convoy --policy published --policy acc --vary controlled=1,2 --set horizon=20"
    files = "--out c.pdf --out c.svg --out c.csv"
    status, out, errors = cli(f"{line} --episodes 3 --units si --minus published {files}")
    assert status == 0, errors
    assert "minus published" in out and "flow" in out
    assert (tmp_path / "c.pdf").read_bytes().startswith(b"%PDF")
    assert b"<svg" in (tmp_path / "c.svg").read_bytes()
    rows = csv.DictReader((tmp_path / "c.csv").read_text().splitlines())
    assert {row["unit"] for row in rows if row["metric"] == "fuel"} == {"g/km"}


def test_lane_changes_and_close_calls_are_those_of_the_record():
    trace = record("Motorway", "published", horizon=60)
    changes = (np.diff(trace.lane, axis=0) != 0).sum() / (trace.speed[1:].sum() * 0.0075)
    assert evaluate("Motorway", "published", 1, horizon=60)["lane_changes"].mean == (
        pytest.approx(changes)
    )
    trace = record("SmallRing", "published", horizon=60)
    gap = (np.roll(trace.position, -1, 1) - trace.position) % 260 - 5
    close = (gap < 4 * (trace.speed - np.roll(trace.speed, -1, 1)))[1:].mean()
    assert evaluate("SmallRing", "published", 1, horizon=60)["low_ttc"].mean == close > 0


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
