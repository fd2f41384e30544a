import hashlib
import json
from datetime import datetime, timedelta

import numpy as np
import pytest

from traffic_gym import InputError, compare, evaluate, read_drive

SPEEDS = [36.0, 37.8, 39.6, 36.0, 32.4, 30.6, 28.8, 30.6]
SMALL = {"cars": 4, "controlled": 1}
_START = datetime(2024, 1, 31, 23, 59, 57)


def text(header="time,speed (km/h)", row="{t},{v}", speeds=SPEEDS):
    rows = (
        row.format(
            t=t, ms=1000 * t, v=v, comma=str(v).replace(".", ","), at=_START + timedelta(seconds=t)
        )
        for t, v in enumerate(speeds)
    )
    return "\n".join([header, *rows]) + "\n"


@pytest.fixture
def saved(tmp_path):
    def save(content, name="drive.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "content",
    [
        text(),
        text("Zeit;TIME;Velocity [kph]", "x;{t};{comma}"),
        text("t\tv_kmh", "{t}\t{v}"),
        text("time,speed km/h", '{t},"{comma}"'),
        text("Logger 3\nexported today\n\ntime,speed (km/h)", "{t},{v}\n"),
        text("time,speed\ns,km/h"),
        text("time (ms),speed (km/h)", "{ms},{v}"),
        text("timestamp,speed (km/h)", "{at},{v}"),
        text("timestamp,speed (km/h)", "{at:%d/%m/%Y %H:%M:%S},{v}"),
        text(row="170000000{t}.5,{v}"),
        text(speeds=[SPEEDS[0], "", *SPEEDS[2:]]),
        text().replace("\n", "\r\n").encode("utf-8-sig"),
        text().encode("utf-16"),
    ],
)
def test_a_drive_is_read_as_people_save_it(saved, content):
    times, speeds = read_drive(saved(content))
    np.testing.assert_allclose(np.interp(range(8), times, speeds), np.divide(SPEEDS, 3.6))


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        (text("time,speed"), {}, "top value is 39.6. Give units"),
        (text(), {"units": "mph"}, "is in km/h, but units is mph"),
        (text("time,speed (knots)"), {"units": "mph"}, "is in knots"),
        (text("time,Speed1,Speed2", "{t},{v},{v}"), {}, "'Speed1', 'Speed2'. Give column"),
        (text(), {"column": "v"}, "no column 'v'"),
        (text(row="{t},{comma}"), {}, "line 2: it has 3 cells"),
        (text() + "7,30\n", {}, "line 10: the time repeats"),
        (text() + "0,30\n", {}, "line 10: the time goes back"),
        (text() + "14,30\n", {}, "line 10: 7 s have passed"),
        (text() + "8,130\n", {}, "line 10: the speed changes"),
        (text() + "8,-20\n", {}, "line 10: the speed is"),
        (text() + "8,fast\n", {}, "line 10: 'fast'"),
        ("time,speed\n", {}, "at least 2 samples"),
        ("", {}, "empty"),
        (b"PK\x03\x04", {}, "Save it as CSV"),
    ],
)
def test_a_doubtful_drive_is_refused(saved, content, options, words):
    with pytest.raises(InputError, match=words):
        read_drive(saved(content), **options)


def test_a_file_a_folder_and_arrays_give_the_same_traffic(saved, tmp_path):
    file = saved(text("time,a,b", "{t},1,{v}"))
    reading = {"drive_column": "b", "drive_units": "km/h"}
    arrays = evaluate("Convoy", "acc", 2, drive=read_drive(file, "b", "km/h"), **SMALL)
    for drive in (file, str(tmp_path), [file]):
        assert (
            evaluate("Convoy", "acc", 2, drive=drive, **reading, **SMALL)["fuel"] == arrays["fuel"]
        )


def test_a_result_records_the_checksum_and_a_changed_file_is_noticed(saved, cli):
    saved(text())
    line = "evaluate Convoy --policy acc --set drive=drive.csv --episodes 2 --json"
    config = json.loads(cli(line)[1])["config"]
    checksum = hashlib.sha256(text().encode()).hexdigest()
    assert config["drive"]["sha256"] == checksum
    assert list(json.loads(cli(f"{line} --vary controlled=1,2")[1])["drives"]) == [checksum]
    saved(text(speeds=SPEEDS[::-1]))
    with pytest.warns(UserWarning, match="has changed"):
        evaluate("Convoy", "acc", 2, **config)


@pytest.mark.slow
def test_workers_get_the_drive(saved):
    asked = "Convoy", ["acc"], {"controlled": [1, 2]}, 2
    here, there = (compare(*asked, workers=n, drive=saved(text()), cars=4) for n in (1, 2))
    assert here.csv() == there.csv()


def test_a_spreadsheets_serial_dates_are_read_if_the_header_says_days(saved):
    rows = "".join(f"{46380.3 + t / 86400:.8f},{v}\n" for t, v in enumerate(SPEEDS))
    times, _ = read_drive(saved(f"time (days),speed (km/h)\n{rows}"))
    np.testing.assert_allclose(times, range(len(SPEEDS)), atol=1e-3)
    with pytest.raises(InputError, match=r"time \(days\)"):
        read_drive(saved(f"time,speed (km/h)\n{rows}"))


def test_a_time_of_two_parts_is_refused_with_the_reason(saved):
    with pytest.raises(InputError, match="could be hours or minutes"):
        read_drive(saved(text(row="00:0{t},{v}")))
