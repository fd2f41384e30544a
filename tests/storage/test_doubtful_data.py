"""Data that cannot be right draws a warning or an error that names the cause."""

import numpy as np
import pytest

from traffic_gym import InputError, calibrate, read_drive
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.storage.tables import columns_csv

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
T = np.arange(400) / 10
V, U = 8 + 2 * np.sin(T / 3), 8 + 2 * np.sin(T / 3 + 0.6)
X = 8 * T - 6 * np.cos(T / 3)
GAP = 20 + 6 * (np.cos(T / 3) - np.cos(T / 3 + 0.6))
PAIR = {"time": T, "speed": V, "leader_speed": U, "gap": GAP}
SI = {"units": "m/s"}
FOOT, MPH = 0.3048, 0.44704


def scaled(speed=1.0, length=1.0):
    return PAIR | {"speed": V / speed, "leader_speed": U / speed, "gap": GAP / length}


def changed(name, rows, value):
    values = PAIR[name].copy()
    values[rows] = value
    return PAIR | {name: values}


def renamed(name, new):
    return {new if old == name else old: values for old, values in PAIR.items()}


@pytest.fixture(params=["file", "arrays"])
def given(request, tmp_path):
    def source(columns):
        (tmp_path / "p.csv").write_text(columns_csv(columns))
        return tmp_path / "p.csv" if request.param == "file" else columns

    return source


@pytest.mark.parametrize(
    ("columns", "options", "words"),
    [
        (scaled(FOOT, FOOT), {"units": "mph"}, r"2\.2 times .* in ft/s and lengths in ft"),
        (scaled(MPH, FOOT), {"units": "mph"}, r"3\.3 times .* in mph and lengths in ft"),
        (scaled(MPH), {"units": "km/h"}, r"1\.6 times .* in mph and lengths in m"),
        (scaled(1 / 3.6), SI, r"0\.28 times .* in km/h and lengths in m"),
        (PAIR | {"time": np.arange(400)}, {**SI, "rate": 25}, r"2\.5 times .* rate of about 10\."),
        (PAIR | {"speed": U, "leader_speed": V}, SI, "-1 times .* swapped"),
        (PAIR | {"leader_speed": U / MPH}, SI, "both speeds have one unit"),
    ],
)
def test_a_gap_that_disagrees_with_the_speeds_is_warned_of(given, columns, options, words):
    with pytest.warns(UserWarning, match=words) as caught:
        fit = calibrate([given(columns)] * 2, **options)
    assert (len(caught), len(fit.pairs)) == (1, 2)
    assert "cannot be trusted: 2." in str(fit)


def test_ordinary_sensor_errors_draw_no_warning():
    speed_noise, gap_noise = np.random.default_rng(0).normal(0, [[0.2], [0.5]], (2, 400))
    pairs = [
        PAIR | {"speed": V + speed_noise, "gap": GAP + gap_noise},
        PAIR | {"speed": 1.03 * V},
        PAIR | {"gap": np.interp(T - 0.5, T, GAP).round()},
        PAIR | {"speed": 1.02 * V, "leader_speed": V, "gap": 20 + gap_noise},
        {name: values[::40] for name, values in PAIR.items()},
    ]
    assert len(calibrate(pairs, **SI).pairs) == len(pairs)


def test_feet_and_metres_are_told_apart_by_the_leaders_lengths():
    def fronts(length, unit):
        columns = {"speed": V, "leader_speed": U, "x": X, "x_leader": X + GAP + length}
        columns["leader_length"] = length + 0 * T
        return {"time": T} | {name: values / unit for name, values in columns.items()}

    with pytest.warns(UserWarning, match=r"14\.8 m\. The units are probably ft/s"):
        calibrate([fronts(length, FOOT) for length in (4, 4.2, 4.5, 5, 12)], **SI)
    with pytest.warns(UserWarning, match=r"1\.4 m\. The units are probably m/s"):
        calibrate(fronts(4.5, 1), units="ft/s")
    assert len(calibrate([fronts(16.5, 1)] * 5, **SI).pairs) == 5


@pytest.mark.parametrize("name", ["gap (s)", "Gap [ms]", "gap_s", "time_gap", "THW", "gap (m/s)"])
def test_a_gap_that_is_no_length_is_neither_offered_nor_read(given, name):
    source = given(renamed("gap", name))
    with pytest.raises(InputError, match="'time', 'speed', 'leader_speed' as gap"):
        calibrate(source, **SI)
    with pytest.raises(InputError, match="cannot be read as the gap"):
        calibrate(source, gap=name, **SI)


def test_a_row_of_units_and_a_drives_columns_are_held_to_their_quantity(tmp_path):
    (path := tmp_path / "p.csv").write_text(columns_csv(PAIR).replace("\n", "\ns,m/s,m/s,s\n", 1))
    with pytest.raises(InputError, match="'gap' is in s"):
        calibrate(path)
    path.write_text("time,x (m),v (km/h)\n0,1,20\n1,2,20\n")
    with pytest.raises(InputError, match="is in m, so it cannot be read as the speed"):
        read_drive(path, "x (m)", "m/s")
    with pytest.raises(InputError, match="is in km/h, so it cannot be read as the position"):
        read_drive(path, position="v (km/h)")


@pytest.mark.parametrize("name", ["mph_wheel", "MPH (wheel)", "wheelmph", "km/h wheel", "kph_gps"])
def test_a_unit_anywhere_in_a_name_must_agree_with_units(tmp_path, name):
    (path := tmp_path / "a.csv").write_text(f"time,{name}\n0,20\n1,20\n")
    with pytest.raises(InputError, match="but units is m/s"):
        read_drive(path, name, "m/s")
    speed = 20 * MPH if "mph" in name.lower() else 20 / 3.6
    assert read_drive(path, name)[1] == pytest.approx([speed] * 2)


@pytest.mark.parametrize("gap", ["s_lead", "gaps", "gap (1 s)", "gap_m (s)"])
def test_a_letter_or_a_remark_in_a_name_is_no_unit(gap):
    columns = {"min_time": T, "m_speed": V, "Lead speed (S)": U, gap: GAP}
    names = dict(zip(["time", "speed", "leader_speed", "gap"], columns, strict=True))
    found, plain = calibrate(columns, **names, **SI), calibrate(PAIR, **SI)
    assert found.gap_error == plain.gap_error


def test_rows_out_of_order_are_to_be_sorted(given):
    source = given(changed("time", [2, 3], [0.3, 0.2]))
    advice = r"(line 5|row 3|sample 3): the time goes back\. Sort the rows by time\.$"
    with pytest.raises(InputError, match=advice):
        calibrate(source, **SI)
    with pytest.raises(InputError, match=advice):
        read_drive(source, "speed", **SI)
    with pytest.raises(InputError, match=advice):
        make_task("Convoy", {"drive": ([0, 1, 3, 2, 4], [9] * 5)})


@pytest.mark.parametrize(
    ("name", "value"), [("gap", 0), ("gap", -1), ("gap", 255), ("speed", -1), ("leader_speed", 0)]
)
def test_a_dropout_is_named_and_blanking_it_helps(given, name, value):
    with pytest.raises(InputError, match=r"(line 202|row 200): .* blank the cell") as caught:
        calibrate(given(changed(name, 200, value)), **SI)
    assert "overlap" not in str(caught.value)
    assert len(calibrate(given(changed(name, 200, np.nan)), **SI).pairs) == 1


def test_a_masked_value_is_missing():
    gap = np.ma.masked_equal(changed("gap", 200, -1)["gap"], -1)
    assert len(calibrate(PAIR | {"gap": gap}, **SI).pairs) == 1


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (np.s_[100:], r"30 s at the end, so only 9\.9 s of 39\.9"),
        (np.r_[:30, 370:400], "3 s at the start and 3 s at the end"),
    ],
)
def test_trimming_more_than_five_seconds_is_warned_of(given, rows, words):
    source = given(changed("speed", rows, np.nan))
    with pytest.warns(UserWarning, match=words):
        calibrate(source, **SI)
    with pytest.warns(UserWarning, match=words):
        read_drive(source, "speed", **SI)
    assert len(read_drive(given(changed("speed", np.s_[350:], np.nan)), "speed", **SI)[0]) == 350


def test_copies_are_noted(tmp_path):
    for name, columns in (("a", PAIR), ("b", changed("speed", 0, 8.1)), ("c", PAIR)):
        (tmp_path / f"{name}.csv").write_text(columns_csv(columns))
    report = str(calibrate([tmp_path, PAIR | {"time": T + 7}], **SI))
    assert "\nc.csv is identical to a.csv; table is identical to a.csv. Each" in report
    with pytest.warns(UserWarning, match=r"^drive: c\.csv is identical to a\.csv\. Each"):
        make_task("Convoy", {"drive": tmp_path, "drive_column": "speed", "drive_units": "m/s"})
