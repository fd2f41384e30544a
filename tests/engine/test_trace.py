import csv
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from tests.helpers import BEHIND_A_DRIVE, make
from traffic_gym import InputError, evaluate, record


def paths_of(table):
    paths = defaultdict(list)
    for values in zip(*table.values(), strict=True):
        row = dict(zip(table, values, strict=True))
        paths[row["id"]].append(row)
    return paths.values()


@pytest.mark.each_kernel
def test_the_table_has_a_row_for_each_car_and_step(task):
    trace = record(task, "random", horizon=60, controlled=3)
    table = trace.table()
    assert len(table["id"]) == (trace.id >= 0).sum()
    for path in paths_of(table):
        assert np.isnan([path[0]["acceleration"], path[0]["action"]]).all()
        for before, row in pairwise(path):
            assert row["acceleration"] == row["speed"] - before["speed"]
            told = trace.action[before["step"], row["agent"]] if row["controlled"] else np.nan
            numbers = [value for name, value in row.items() if name.startswith("action")]
            np.testing.assert_equal(np.array(numbers), told)


def test_the_table_ends_with_each_cars_length_gap_and_leader(task):
    trace = record(task, "random", horizon=30, controlled=3)
    table, ring = trace.table("si"), trace.scenery.ring_cells * trace.scenery.cell_metres
    assert list(table)[-4:] in (
        [last, "length", "gap", "leader"] for last in ("action", "action_2")
    )
    now = {name: column[table["step"] == 30] for name, column in table.items()}
    for car, (lane, front) in enumerate(zip(now["lane"], now["position"], strict=True)):
        distance = now["position"] - float(front)
        distance = np.where(distance > 0, distance, distance + (ring or np.inf))
        distance[now["lane"] != lane] = np.inf
        nearest, found = distance.argmin(), (now["gap"][car], now["leader"][car])
        gap = distance[nearest] - now["length"][nearest]
        expected = (gap, now["id"][nearest]) if gap < np.inf else (np.nan, -1)
        np.testing.assert_allclose(found, expected, atol=1e-6)
    assert set(table["length"]) >= {trace.scenery.car_cells * trace.scenery.cell_metres}


def test_the_tables_gaps_give_the_time_to_collision_that_is_evaluated():
    cars = record("Freeway-v1", "tuned", horizon=200).to_frame("si")
    pairs = cars[cars.controlled].merge(cars, left_on=["step", "leader"], right_on=["step", "id"])
    least = 1 / ((pairs.speed_x - pairs.speed_y) / pairs.gap_x).max()
    evaluated = evaluate("Freeway-v1", "tuned", 1, horizon=200)["controlled_min_ttc"].mean
    assert least == pytest.approx(evaluated, rel=1e-4) and least < 100


@pytest.mark.parametrize("options", ["--units si", "--detector 9 --detector 20"])
def test_parquet_holds_what_csv_holds(options, cli):
    for ending in ("csv", "parquet"):
        assert cli(f"record Merge --set horizon=30 {options} --out cars.{ending}")[0] == 0
    text, typed = pd.read_csv("cars.csv"), pd.read_parquet("cars.parquet")
    typed = typed.astype(dict.fromkeys(typed.select_dtypes(bool), int))
    pd.testing.assert_frame_equal(text, typed, check_dtype=False)


@pytest.mark.parametrize(
    ("name", "metres", "seconds", "speed"),
    [("PaceCar", 7.5, 1, 7.5), ("Bottleneck", 5, 1, 5), ("Platoon", 3, 0.1, 1 / 3.6)],
)
def test_si_units_follow_the_papers(name, metres, seconds, speed):
    trace = record(name, "expert", horizon=9)
    cells, si = trace.table(), trace.table(units="si")
    scales = {"position": metres, "time": seconds, "speed": speed, "acceleration": speed / seconds}
    for column, scale in scales.items():
        np.testing.assert_allclose(si[column], cells[column] * scale)
    with pytest.raises(InputError, match="Unknown units"):
        trace.table("miles")


@pytest.mark.each_kernel
@pytest.mark.slow_except("PaceCar", "Merge", "SmallRing")
def test_a_detector_counts_what_the_exported_table_shows(task, cli, tmp_path):
    trace, cell = record(task, "published", horizon=310), 500 if task == "Platoon" else 2
    assert cli(f"record {task} --policy published --set horizon=310 --out cars.csv")[0] == 0
    rows = list(csv.DictReader((tmp_path / "cars.csv").read_text().splitlines()))
    assert (rows[0]["format"], rows[0]["units"]) == ("1", "cells")
    counts, speeds, slowness, last = Counter(), Counter(), Counter(), {}
    for row in rows:
        window, now = (int(row["step"]) - 1) // 50, float(row["position"])
        before, last[row["id"]] = last.get(row["id"], now), now
        if before < cell <= now or (now < before and (before < cell or cell <= now)):
            counts[window] += 1
            speeds[window] += float(row["speed"])
            slowness[window] += 1 / float(row["speed"])
    found = trace.detector(cell, window=50)
    assert found["count"].tolist() == [counts[window] for window in range(7)]
    assert found["count"].sum() > 5
    assert found["steps"].tolist() == [50] * 6 + [10]
    np.testing.assert_allclose(
        found["speed"], [speeds[w] / (counts[w] or np.nan) for w in range(7)]
    )
    np.testing.assert_allclose(
        found["harmonic_speed"], [counts[w] / (slowness[w] or np.nan) for w in range(7)]
    )


@pytest.mark.parametrize("cell", [50, 51])
def test_occupancy_counts_the_time_within_steps(cell):
    free = {"p": 0, "p0": None, "cars": 10, "start": "even", "start_speed": 5}
    assert record("PaceCar", "published", **free).detector(cell, 1000)[
        "occupancy"
    ] == pytest.approx(0.1)


def test_occupancy_averaged_over_all_cells_is_the_share_of_the_road_that_cars_cover():
    for name, share in (("PaceCar", 0.14), ("Motorway", 0.12)):
        trace = record(name, "random", horizon=30)
        loops = [trace.detector(cell, 30)["occupancy"] for cell in range(trace.scenery.length)]
        assert np.mean(loops) == pytest.approx(share)


@pytest.mark.parametrize("cell", [100, 299])
def test_on_an_open_road_occupancy_is_the_flow_over_the_speed(cell):
    loop = record("Merge", "published", p=0, p_ramp=0, p_entrance=0.1).detector(cell, 1000)
    assert loop["occupancy"] == pytest.approx(loop["flow"] / 5, rel=0.02)


def test_a_detector_counts_cars_that_move_by_fractions_of_a_cell():
    trace = record("PaceCar", "published", cars=1, horizon=600)
    position = np.arange(601)[:, None] * 1.5 % 100
    slow = replace(trace, position=position, speed=np.full((601, 1), 1.5))
    assert [slow.detector(cell, 600)["count"][0] for cell in range(100)] == [9] * 100


def test_a_detector_at_the_end_of_an_open_road_counts_the_cars_that_leave():
    trace = record("OpenRoad", "expert", horizon=200)
    assert abs(trace.detector(199, 200)["count"][0] - trace.info["flow"][1:].sum()) <= 1


def test_hard_braking_and_the_spread_of_accelerations(task):
    table = record(task, "random", horizon=200).table()
    leaders, hard = 0, 1.08 if task == "Platoon" else 3
    if task in BEHIND_A_DRIVE:  # Their kernel keeps these sums itself.
        leaders, hard = make(task).unwrapped.config.lane_count, 1.4995
    change = table["acceleration"][~np.isnan(table["acceleration"]) & (table["id"] >= leaders)]
    result = evaluate(task, "random", 1, horizon=200)
    assert result["acceleration_sd"].mean == pytest.approx(change.std(), rel=1e-5)
    assert result["hard_braking"].mean == pytest.approx((change <= -hard).mean() * 200)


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
