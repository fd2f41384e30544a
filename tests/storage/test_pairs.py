"""Every layout of one pair gives the same numbers, and what is unfit is named."""

import re

import numpy as np
import pytest

from traffic_gym import InputError, calibrate
from traffic_gym.storage.drives.drive import distinct_names
from traffic_gym.storage.drives.pair_columns import Layout
from traffic_gym.storage.drives.pairs import describe_causes, read_pairs

T = np.arange(80) / 10
V, U, GAP = 10 + np.sin(T), 10.5 + np.sin(T), 20 + T / 2
X = 100 + 10 * T - np.cos(T)
PLAIN = {"time": T, "speed": V, "leader_speed": U, "gap": GAP}
FRONTS = {"t": T, "x_follower": X, "v_follower": V, "x_leader": X + GAP + 4, "v_leader": U}
NGSIM = {**FRONTS, "leader_length": 4 + 0 * T, "spacing": GAP}
IN_FEET = {name: values / (1 if name == "t" else 0.3048) for name, values in NGSIM.items()}
JIANG = np.transpose([3000 + 10 * T, X + GAP + 5, X, U, V, 5 + 0 * T]).round(6)
BY_NUMBER = {"leader_position": 1, "position": 2, "leader_speed": 3, "speed": 4, "leader_length": 5}
SI = {"units": "m/s"}


def text_of(columns, separator=","):
    is_named = isinstance(columns, dict)
    rows = [columns, *zip(*columns.values(), strict=True)] if is_named else columns
    return "".join(separator.join(map(str, row)).replace("nan", "") + "\n" for row in rows)


def without(columns, *names):
    return {name: values for name, values in columns.items() if name not in names}


def stacked(*tables):
    return {name: np.concatenate([one[name] for one in tables]) for name in tables[0]}


@pytest.fixture(params=["file", "arrays"])
def read(request, tmp_path):
    def pairs_in(columns, **layout):
        (path := tmp_path / "p.csv").write_text(text_of(columns))
        given = path if request.param == "file" else columns
        return read_pairs(given, Layout(**layout), lambda *_: None)

    return pairs_in


def assert_plain(*pairs):
    for pair in pairs:
        np.testing.assert_allclose(pair, list(PLAIN.values()), atol=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("columns", "layout"),
    [
        (PLAIN, SI),
        (IN_FEET, {"units": "ft/s"}),
        (IN_FEET, {"units": "ft/s", "gap": "spacing"}),
        (NGSIM | {"spacing": GAP + 4}, SI),
        (without(IN_FEET, "leader_length"), {"units": "ft/s", "car_length": 4}),
        (NGSIM | {"x_follower": -X, "x_leader": -X - GAP - 4}, SI),
        (JIANG, {**SI, **BY_NUMBER, "time": 0, "rate": 10}),
        (without(PLAIN, "time"), {**SI, "rate": 10}),
        (PLAIN | {"speed": 3.6 * V, "leader_speed": 3.6 * U}, {"units": "km/h"}),
        (PLAIN | {"time": np.datetime64("2024-05-06", "ns") + np.arange(80) * 10**8}, SI),
        ({"t (ms)": 1e3 * T, "v (km/h)": 3.6 * V, "v_lead_mps": U, "gap_ft": GAP / 0.3048}, {}),
    ],
)
def test_layouts(read, columns, layout):
    (pair,) = read(columns, **layout).found.values()
    assert_plain(pair)


def test_stacked_pairs_are_told_apart_even_if_their_rows_are_mixed(read):
    names = "Time_Index", "Speed_FAV", "Speed_LV", "Spatial_Gap"
    one = dict(zip(names, PLAIN.values(), strict=True))
    both = stacked(*(one | {"Trajectory_ID": np.full(80, own)} for own in (7, 8)))
    found = read(both, **SI).found
    assert [name.partition(", ")[2] for name in found] == ["Trajectory_ID 7", "Trajectory_ID 8"]
    mixed = {name: np.repeat(values, 2) for name, values in without(PLAIN, "time").items()}
    a, b = read(mixed | {"run": ["a", "b"] * 80}, **SI, pair="run", rate=10).found.values()
    assert_plain(*found.values(), a, b)


def test_a_platoon_in_openaccs_layout_gives_a_pair_for_each_follower(tmp_path):
    cars = {"Time": 430 + T, "Speed1": U, "E1": X, "Speed2": V, "Speed3": V - 0.5, "Speed4": V}
    gaps = {"IVS1": GAP, "IVS2": GAP + 3, "IVS3": np.nan * T}
    (path := tmp_path / "a.csv").write_text("Date,8,10,2019\nACC,1\n" + text_of(cars | gaps))
    pairs = read_pairs(path, Layout(**SI), lambda *_: None)
    found, left_out = pairs.found, pairs.left_out
    assert_plain(found["a.csv, car 2"])
    np.testing.assert_allclose(found["a.csv, car 3"], [T, V - 0.5, V, GAP + 3])
    assert left_out == {"a.csv, car 4": "it has no values under 'IVS3'."}


def test_a_data_frame_may_have_durations_and_missing_values():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(PLAIN | {"time": pandas.to_timedelta(T, "s")}).convert_dtypes()
    frame.loc[[0, 40], "gap"] = pandas.NA
    (pair,) = read_pairs(frame, Layout(**SI), lambda *_: None).found.values()
    np.testing.assert_allclose(pair.times, np.delete(T, [0, 40]) - 0.1, atol=1e-5)


def test_a_spacing_alone_is_read_with_a_warning(read):
    with pytest.warns(UserWarning, match="spacing is read as the gap between bumpers"):
        assert_plain(*read(without(NGSIM, "x_leader"), **SI).found.values())


@pytest.mark.parametrize(
    ("columns", "layout", "cause"),
    [
        ({name: values[:40] for name, values in PLAIN.items()}, SI, "it lasts 3.9 s"),
        (PLAIN | {"gap": GAP - 21}, SI, "the cars overlap"),
        (PLAIN | {"gap": GAP + 9 * (T > 4)}, SI, r"the gap jumps by \+9 m"),
        (PLAIN | {"speed": 0 * V}, SI, "stands still"),
        (PLAIN | {"leader_speed": 5 * U}, SI, "the leader: .* below 45"),
        (PLAIN | {"speed": V + 5 * (T > 4)}, SI, "the follower: .* no car can do"),
        (PLAIN | {"time": T + 9 * (T > 4)}, SI, "9.1 s have passed"),
        (PLAIN | {"gap": [*GAP[:-1], "far"]}, SI, "'far', under 'gap', is no number"),
        (PLAIN | {"pair": ["a", *[""] * 79]}, SI, "no id under 'pair'"),
        (stacked(PLAIN, PLAIN), SI, "give the column of their ids as pair"),
        (FRONTS, SI, "give car_length"),
        (FRONTS | {"other": X}, {**SI, "leader_length": 5}, "leader_length names a column"),
        (FRONTS | {"leader_length (ft)": 13 + 0 * T}, SI, "'x_follower' would be read in m"),
        (without(PLAIN, "gap") | {"Space_Headway": GAP}, SI, "the gap between bumpers"),
        (JIANG, SI, "it has no header"),
    ],
)
def test_what_cannot_be_fitted_has_its_cause(read, columns, layout, cause):
    pairs = read(columns, **layout)
    assert not pairs.found
    (given,) = pairs.left_out.values()
    assert re.search(cause, given), given


def test_the_others_go_on_and_none_left_is_an_error(tmp_path):
    (tmp_path / "bad.txt").write_text(text_of(PLAIN | {"gap": -GAP}, "\t"))
    with pytest.raises(InputError, match=r"No pair can be fitted\.\nbad\.txt: line 2: the cars"):
        calibrate(tmp_path, **SI)
    (tmp_path / "good.txt").write_text(text_of(PLAIN, "\t"))
    with pytest.warns(UserWarning, match="bad.txt is left out: line 2: the cars overlap"):
        fit = calibrate(tmp_path, **SI)
    assert (fit.pairs, list(fit.left_out)) == (["good.txt"], ["bad.txt"])
    assert "Left out: 1." in str(fit)
    assert "Pairs under 30 s, which say little of a driver: 1." in str(fit)


@pytest.mark.parametrize(
    ("pairs", "layout", "words"),
    [
        (PLAIN, {"gap": "gap", "car_length": 5}, "gap takes the place of car_length"),
        (PLAIN, {"leader_length": 3, "car_length": 5}, "Give one of them"),
        (PLAIN, {"car_length": -1}, "car_length: -1"),
        (PLAIN, {}, "^table: it does not say the units of 'speed'"),
        (PLAIN, {"units": "m"}, "units: 'm'"),
        (PLAIN | {"gap": GAP[1:]}, SI, "of one length"),
        ((T, V, U, GAP), SI, "a dict of columns"),
        ([PLAIN, "missing.csv"], SI, "missing.csv: cannot be read"),
        ([], SI, "the list is empty"),
    ],
)
def test_bad_arguments_are_refused(pairs, layout, words):
    with pytest.raises(InputError, match=words):
        calibrate(pairs, **layout)


def test_names_and_causes_are_not_compared_with_each_other_in_turn():
    class Counted(str):
        comparisons = 0
        __hash__ = str.__hash__

        def __eq__(self, other):
            Counted.comparisons += 1
            return str.__eq__(self, other)

    texts = [Counted(number // 2) for number in range(400)]
    assert distinct_names(texts)[-1] == "199 (400)"
    assert describe_causes(zip("ab" * 200, texts, strict=True))[-1] == "a; b: 199"
    assert Counted.comparisons < 5 * len(texts)
