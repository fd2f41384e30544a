"""A drive's times, scales and columns are honoured, or refused with a way on."""

import json
import warnings
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from tests.helpers import make
from traffic_gym import InputError, evaluate, read_drive, register

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SECONDS = np.arange(300)
SPEEDS = 15 + 5 * np.sin(SECONDS / 8)
SMALL = {"cars": 4, "controlled": 1}


def rows(form, count=4):
    return "".join(form.format(k=k, v=10 + k, x=10 * k + k * k / 2) + "\n" for k in range(count))


@pytest.fixture
def read(tmp_path):
    def reading(content, **options):
        (tmp_path / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return [part.tolist() for part in read_drive(tmp_path / "a.csv", **options)]

    return reading


@pytest.mark.parametrize(
    "times",
    [
        *(
            np.datetime64("2024-01-01", unit) + SECONDS.astype("m8[s]")
            for unit in ("ns", "ms", "s")
        ),
        SECONDS.astype("m8[s]").astype("m8[ns]"),
        list(np.datetime64("2024-01-01", "ns") + SECONDS.astype("m8[s]")),
        [datetime(2024, 1, 1, tzinfo=UTC) + timedelta(seconds=int(s)) for s in SECONDS],
    ],
)
def test_timestamps_of_any_resolution_are_seconds(times):
    found, right = (evaluate("Convoy", "published", 4, drive=(t, SPEEDS)) for t in (times, SECONDS))
    assert found["fuel"] == right["fuel"]


def test_arrays_with_a_hole_are_warned_of():
    with pytest.warns(UserWarning, match="sample 1: 1000 s have passed"):
        make("Convoy", drive=(1000 * SECONDS, SPEEDS), seconds=299)


@pytest.mark.parametrize("last", ["3,13,", '3,13,6"'])
def test_an_open_quote_is_refused_with_its_line(read, last):
    with pytest.raises(InputError, match=r"line 3: .* left open"):
        read(f'time,speed (m/s),note\n0,10,\n1,11,"slow truck\n2,12,\n{last}\n4,14,')
    assert read('time,speed (m/s),note\n0,10,"slow\ntruck"\n1,11,')[1] == [10, 11]


@pytest.mark.parametrize("error", ["#DIV/0!", "#NAME?", "#WERT!", "#NV", "#####"])
def test_a_spreadsheets_error_is_no_comment(read, error):
    content = f"ratio,time,speed (m/s)\n1,0,10\n1,1,11\n# a note\n{error},2,12\n{error},3,13"
    assert read(content)[1] == [10, 11, 12, 13]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("time,speed (m/s)\n0,10\n1,11\n" + ",12\n" * 1000, "1,000 rows .* no time"),
        ("time,speed (m/s)\n,9\nNA,9\n0,10\n1,11\n", "2 rows .* no time. The first is line 2"),
        ("time,speed (m/s)\n0,10\n#0.5,10\n#VALUE!,10\n1,11\n", "2 rows .* start with #"),
        ("8,9\ntime,speed (m/s)\n0,10\n1,11\n", "1 rows .* above the header"),
    ],
    ids=["end", "start", "comment", "above"],
)
def test_no_row_with_a_speed_is_left_out_in_silence(read, tmp_path, content, words):
    with pytest.warns(UserWarning, match=words):
        assert read(content)[1] == [10, 11]
    for _ in range(2):  # The second time, it is not parsed again.
        with pytest.warns(UserWarning, match=words):
            make("Convoy", drive=tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("header", "options", "step", "speed"),
    [
        ("Time (0.1 s),speed (m/s)", {"time": "Time (0.1 s)"}, 0.1, 10),
        ("Time [1/10 s],speed (m/s)", {}, 0.1, 10),
        ("time_100ms,speed (m/s)", {}, 0.1, 10),
        ("Time (ds),speed (m/s)", {}, 0.1, 10),
        ("time,Speed (0.1 km/h)", {}, 1, 1 / 3.6),
        ("time,Speed [1e-1 m/s]", {}, 1, 1),
        ("time,speed\n0.1 s,m/s", {}, 0.1, 10),
        ("time,speed\nframes,m/s", {"rate": 10}, 0.1, 10),
        ("time,Speed km/h (GPS)", {"column": "Speed km/h (GPS)"}, 1, 10 / 3.6),
        ("Time ds (GPS),v_10_mps", {"time": "Time ds (GPS)"}, 0.1, 10),
    ],
)
def test_a_scale_in_the_header_is_honoured(read, header, options, step, speed):
    times, speeds = read(f"{header}\n{rows('{k},{v}')}", **options)
    assert (times[1], speeds[0]) == pytest.approx((step, speed))


@pytest.mark.parametrize(
    ("header", "options", "words"),
    [
        ("time,speed\nframes,m/s", {}, "counts frames. Give rate"),
        ("time (ticks),speed (m/s)", {"time": "time (ticks)"}, "counts frames"),
        ("time,Speed km/h (GPS)", {"column": "Speed km/h (GPS)", "units": "m/s"}, "is in km/h"),
        ("time,Speed (km/h x10)", {"column": "Speed (km/h x10)", "units": "km/h"}, "a scale"),
        ("time,Speed*100 (m/s)", {"column": "Speed*100 (m/s)"}, "a scale"),
        ("time (s/10),v (m/s)", {"time": "time (s/10)"}, "a scale"),
        ("time (s),speed (m/s)", {"rate": 10}, "has 1 samples per second, but rate is 10"),
        ("time,speed (m/s)", {"rate": 0}, "rate: 0 is not allowed"),
        ("time,speed (m/s)", {"column": -1}, "column: -1 is not allowed"),
        ("time,speed (m/s)", {"column": 2}, "no column 2. Use 0 to 1"),
        ("time,speed (m/s)", {"column": 1, "units": "mph"}, "is in m/s"),
        ("time,speed (m/s)", {"column": 1, "position": 1}, "Give one of them"),
        ("time,speed (m/s)", {"select": {"time": [1, 2]}}, "one value for each"),
        ("time,speed (m/s)", {"select": {"time": 9}}, "no row has 'time' 9. Rows have '0', '1'"),
        ("# Made by a logger, on a Monday, in May\ntime,x", {}, "'time', 'x' as column.*position"),
    ],
)
def test_what_cannot_be_honoured_is_refused(read, header, options, words):
    with pytest.raises(InputError, match=words):
        read(f"{header}\n{rows('{k},{v}')}", **options)


def test_frames_need_a_rate_and_one_car_can_be_selected(read, tmp_path):
    content = "v_ID,Frame_ID,v_Vel\n" + rows("468.0,100{k},{v}\n7,100{k},30")
    with pytest.raises(InputError, match="give select"):
        read(content, column="v_Vel", units="ft/s", time="Frame_ID", rate=10)
    options = {"time": "Frame_ID", "column": "v_Vel", "units": "ft/s", "select": {"v_ID": 468}}
    with pytest.warns(UserWarning, match="may count frames. Give rate"):
        read(content, **options)
    times, speeds = read(content, rate=10, **options)
    assert (times[-1], speeds[0]) == pytest.approx((0.3, 3.048))
    fields = {f"drive_{name}": value for name, value in options.items()} | {"drive_rate": 1}
    found = evaluate("Convoy", "acc", 2, drive=tmp_path / "a.csv", **fields, **SMALL)
    stored = json.loads(json.dumps(found.config.model_dump(mode="json")))
    assert evaluate("Convoy", "acc", 2, **stored) == found


@pytest.mark.parametrize(
    "content",
    [
        rows("{k}\t{x}\t{v}.5"),
        rows("{k};{x};{v},5"),
        rows("{k}  7  {v},5"),
        "A title\n" + rows("{k},{x},{v}.5"),
        "Date,8,10\nCars,9\nframe,x,v,note\n" + rows("{k},{x},{v}.5,1"),
    ],
)
def test_columns_by_number_and_a_rate(read, content):
    right = [[0, 0.5, 1, 1.5], [10.5, 11.5, 12.5, 13.5]]
    assert read(content, column=2, rate=2, units="m/s") == right
    assert read(content, column=2, time=0, rate=2, units="m/s") == right


def test_a_table_without_a_header_says_so_and_a_folder_may_hold_text_files(read, tmp_path):
    with pytest.raises(InputError, match="no header, and 3 columns"):
        read(rows("{k}\t{x}\t{v}"))
    (tmp_path / "a.csv").rename(tmp_path / "a.txt")
    (tmp_path / "README.txt").write_text("Some pairs")
    fields = {"drive_column": 2, "drive_rate": 1, "drive_units": "m/s"}
    assert make("Convoy", drive=tmp_path, **fields).unwrapped.config.seconds == 3


def test_rows_without_a_speed_at_either_end_are_trimmed(read):
    empty = [f"{k},\n" for k in range(30)]
    content = "".join(["time,speed (m/s)\n", *empty[:11], "11,5\n12,6\n", *empty[13:]])
    with pytest.warns(UserWarning, match="11 s at the start and 17 s at the end"):
        assert read(content) == [[0, 1], [5, 6]]


@pytest.mark.parametrize(
    ("header", "units", "scale"), [("x", "m", 1), ("x", "ft/s", 0.3048), ("x (ft)", None, 0.3048)]
)
@pytest.mark.parametrize("sign", ["", "-"])
def test_speeds_from_positions(read, header, units, scale, sign):
    _, speeds = read(f"time,{header}\n" + rows("{k}," + sign + "{x}"), position=header, units=units)
    assert speeds[1:3] == pytest.approx([11 * scale, 12 * scale])


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        ('<?xml version="1.0"?>\n<gpx version="1.1"><trk/></gpx>', "a GPX track"),
        ('<?xml version="1.0"?>\n<fcd-export><timestep time="0"/></fcd-export>', "SUMO's XML"),
        ("<html><body></body></html>", "XML or HTML"),
        ('[{"time": 0, "speed": 1}]', "JSON"),
        (b"\x93NUMPY\x01\x00v\x00{'descr'", "a NumPy file"),
        (bytes(range(1, 200)), "a binary file"),
    ],
)
def test_another_kind_of_file_is_named(read, content, kind):
    with pytest.raises(InputError, match=f"it is {kind}"):
        read(content)


def test_the_readers_later_fields_stay_out_of_files_unless_they_are_used():
    from traffic_gym.engine.factory.tasks import make_task, stored_fields

    assert "drive_rate" not in stored_fields(make_task("Convoy", {}))
    with warnings.catch_warnings(action="ignore"):
        register("Timed", base="Convoy", drive_rate=10)
    assert stored_fields(make_task("Timed", {"drive_rate": None}))["drive_rate"] is None
