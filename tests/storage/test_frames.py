"""Data frames and Parquet files give the same numbers as CSV files."""

import json
import warnings

import numpy as np
import pytest

from tests.storage.test_doubtful_data import PAIR, SI, T, V
from traffic_gym import InputError, calibrate, read_drive
from traffic_gym.engine.factory.tasks import make_task, stored_fields

pandas = pytest.importorskip("pandas")
pytest.importorskip("pyarrow")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FRAME = pandas.DataFrame(PAIR).drop(columns="time")
DURATIONS = pandas.to_timedelta(T, "s")


def assert_plain(fit):
    np.testing.assert_allclose(fit.gap_error, calibrate(PAIR, **SI).gap_error[0], rtol=1e-4)


@pytest.mark.parametrize(
    "index",
    [
        pandas.Index(T),
        pandas.Index(np.arange(400) * 100, name="time (ms)"),
        DURATIONS,
        (pandas.Timestamp("2024-05-06", tz="Europe/Rome") + DURATIONS).rename("Date"),
        pandas.MultiIndex.from_arrays([[7] * 400, T], names=["pair", "t"]),
    ],
)
def test_the_times_may_be_the_index_also_in_parquet(index, tmp_path):
    frame = FRAME.set_axis(index)
    frame.to_parquet(tmp_path / "a.parquet")
    for source in (frame, dict(frame.items()), tmp_path):
        assert_plain(calibrate(source, **SI))
    for source in (frame, frame["speed"], tmp_path / "a.parquet"):
        np.testing.assert_allclose(read_drive(source, "speed", **SI), [T, V], atol=1e-5)


def test_the_index_yields_to_a_column_and_to_a_rate():
    assert_plain(calibrate(pandas.DataFrame(PAIR, index=pandas.Index(2 * T, name="t")), **SI))
    with pytest.warns(UserWarning, match="index are not used, as they disagree with rate"):
        assert_plain(calibrate(FRAME.set_axis(DURATIONS.floor("s")), rate=10, **SI))
    with pytest.raises(InputError, match="no column has a usual name for the time"):
        calibrate(FRAME[5:], **SI)


def test_a_frame_is_a_drive_that_can_be_stored():
    frame = pandas.DataFrame({"speed": 3.6 * V}, index=DURATIONS)
    task = make_task("Convoy", {"drive": frame, "drive_units": "km/h"})
    stored = json.loads(json.dumps(stored_fields(task)))
    for drive in (task.config.drive, make_task("Convoy", stored).config.drive):
        np.testing.assert_allclose([drive.times, drive.speeds], [T, V], atol=1e-5)
    with pytest.raises(InputError, match="drive_units must be None"):
        make_task("Convoy", stored | {"drive_units": "mph"})


def test_the_commands_read_parquet_and_name_a_damaged_file(cli, tmp_path):
    pandas.DataFrame(PAIR).to_parquet(path := tmp_path / "a.parquet")
    (tmp_path / "b.parquet").write_bytes(path.read_bytes()[:-20])
    with warnings.catch_warnings(action="default"):
        status, out, errors = cli("calibrate . --units m/s")
    assert (status, "fitted to 1 pair" in out) == (0, True)
    assert "b.parquet is left out: it is a truncated or damaged Parquet file" in errors
    fields = {"drive": path, "drive_column": "speed", "drive_units": "m/s"}
    np.testing.assert_allclose(make_task("Convoy", fields).config.drive.speeds, V)
