"""A GIF plays at the speed that it states, and says what is driven."""

import numpy as np
import pytest
from PIL import Image, ImageColor, ImageSequence

from docs.tools import DOCS, task_pages
from tests.helpers import make
from traffic_gym.render import frames, palette


def durations(path):
    with Image.open(path) as gif:
        return [frame.info["duration"] for frame in ImageSequence.Iterator(gif)]


@pytest.fixture
def written(monkeypatch):
    """Collects the text that is drawn into pictures."""
    texts, write = [], frames._write
    monkeypatch.setattr(frames, "_write", lambda *given: texts.append(given[3]) or write(*given))
    return texts


@pytest.mark.parametrize(
    ("options", "speed", "milliseconds"),
    [
        ("PaceCar --steps 2", 10, [100] * 3),
        ("PaceCar --steps 2 --speed 30 --every 1", 30, [30, 40, 30]),
        ("PaceCar --steps 10 --speed 100", 100, [50] * 3),
        ("PaceCar --steps 20 --every 10", 50, [200] * 3),
        ("Platoon --steps 1", 2, [50] * 2),
        ("Convoy --steps 1 --speed 1", 1, [500] * 2),
    ],
)
def test_a_gif_plays_at_its_stated_speed(cli, tmp_path, written, options, speed, milliseconds):
    assert cli(f"render {options} --policy published --out a.gif")[0] == 0
    assert durations(tmp_path / "a.gif") == milliseconds
    assert any(f"Played at {speed} times real time" in text for text in written)


@pytest.mark.parametrize("speed", ["0", "-1", "nan", "inf", "1e-9", "100 --every 1"])
def test_a_speed_that_cannot_be_played_is_refused(cli, speed):
    status, _, errors = cli(f"render PaceCar --steps 2 --speed {speed}")
    assert status == 2 and "--speed" in errors and "real time" in errors


def test_a_gif_says_what_is_driven_and_its_colours_span_the_speeds(cli, written):
    cli("render Convoy-v1 --steps 1 --policy none")
    assert any("Convoy-v1, seed 0, behind a synthetic drive" in text for text in written)
    assert any("4 of 101 cars controlled" in text for text in written)
    (fastest,) = {float(text.split()[0]) for text in written if text.endswith(" m/s")}
    assert fastest < 36


def test_one_lane_is_drawn_as_one_band():
    env = make("Convoy", render_mode="rgb_array")
    env.reset(seed=0)
    rows = (env.render() == ImageColor.getrgb(palette.ROAD)).all(axis=-1).mean(axis=1) > 0.2
    assert (np.diff(rows.astype(int)) == 1).sum() == 1


def test_the_manuals_gifs_last_long_enough_to_follow():
    for road in task_pages():
        data = (DOCS / f"pictures/{road}.gif").read_bytes()
        # Each frame's control block holds its delay, which spares decoding the frames.
        blocks = [block for block in data.split(b"\x21\xf9\x04")[1:] if block[4:6] == b"\x00,"]
        assert sum(int.from_bytes(block[1:3], "little") for block in blocks) >= 1000, road
