import re

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from matplotlib.figure import Figure
from PIL import ImageColor

import traffic_gym
from tests.helpers import (
    BEHIND_A_DRIVE,
    IN_METRES,
    SHIPPED,
    controller,
    make,
    make_vec,
    random_actions,
    rollout,
)
from traffic_gym import plots, record
from traffic_gym.plots.diagram import comparison
from traffic_gym.render import palette


def has_colour(frame, colour):
    return (frame == colour).all(axis=-1).any()


@pytest.mark.parametrize("mode", ["rgb_array", "ansi"])
@pytest.mark.each_kernel
def test_pictures_vary_and_change_no_rollout(task, mode):
    env = make(task, render_mode=mode)
    steps, roads = [env.reset(seed=0)], set()
    for action in random_actions(env, 30):
        steps.append(env.step(action))
        picture = env.render()
        roads.add(picture[48:].tobytes() if mode == "rgb_array" else picture.split("\n", 1)[1])
    assert len(roads) > 10
    assert data_equivalence(steps, rollout(make(task)), exact=True)


def test_a_frame_marks_controlled_cars_and_the_noisy_section(task):
    env = make(task, render_mode="rgb_array")
    env.reset(seed=0)
    road = env.render()[48:-32]
    assert road.dtype == np.uint8
    assert has_colour(road, ImageColor.getrgb(palette.CONTROLLED))
    noisy = bool(getattr(env.unwrapped.config, "noisy_cells", None))
    assert has_colour(road, ImageColor.getrgb(palette.NOISY)) == noisy


def test_text_shows_step_flow_and_every_speed():
    env = make("Bottleneck", render_mode="ansi", length=20, cars=2, noisy_cells=3)
    env.reset(options={"position": [0, 4], "speed": [2, 5]})
    assert (
        re.sub(r"\x1b\[[\d;]*m", "", env.render()) == "step 0   flow 0.35\n2...5............~~~\n"
    )


@pytest.mark.each_kernel
def test_the_window_shows_the_frame(task):
    pygame = pytest.importorskip("pygame")
    shown, drawn = make(task, render_mode="human"), make(task, render_mode="rgb_array")
    for env in (shown, drawn):
        rollout(env, 1)
    on_screen = pygame.surfarray.array3d(pygame.display.get_surface()).swapaxes(0, 1)
    assert (on_screen == drawn.render()).all()
    shown.close()


@pytest.mark.slow
@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.each_space
def test_record_video_writes_a_readable_file(task, vector, tmp_path):
    moviepy = pytest.importorskip("moviepy")
    fields = {"render_mode": "rgb_array", "horizon": 6}
    if vector:
        env = gym.wrappers.vector.RecordVideo(make_vec(task, 2, **fields), str(tmp_path / "videos"))
    else:
        env = gym.wrappers.RecordVideo(make(task, **fields), str(tmp_path / "videos"))
    rollout(env, 6)
    env.close()
    with moviepy.VideoFileClip(next(tmp_path.rglob("*.mp4"))) as clip:
        first, *_, last = clip.iter_frames()
    assert first.mean() > 100
    assert (first != last).any()


def test_plots_draw_on_the_axes_given_with_units(task):
    trace = traffic_gym.record(task, "published", horizon=30)
    for plot in (plots.space_time, plots.speeds):
        ax = Figure().subplots()
        assert plot(trace, ax) is ax
        assert ax.has_data()
        assert ("(s)" if task in IN_METRES else "steps") in ax.get_xlabel()
        assert re.search(r"\(m(/s)?\)" if task in IN_METRES else "cells|km/h", ax.get_ylabel())


def test_the_space_time_diagram_draws_every_move_forward():
    trace = traffic_gym.record("PaceCar", "expert", horizon=30)
    cars, _ = plots.space_time(trace, Figure().subplots()).collections
    moves = np.diff(cars.get_segments(), axis=1)[:, 0]
    wraps = (np.diff(trace.position, axis=0) < 0).sum()
    assert len(moves) == 30 * 14 + wraps > 30 * 14
    assert moves.tolist() == [[1, speed] for speed in cars.get_array()]


def test_a_title_gives_fuel_with_flow():
    trace = traffic_gym.record("Convoy", "acc", horizon=200)
    title = comparison({"x": trace}).axes[0].get_title("left")
    assert (
        f"{trace.info['fuel'][-1]:.1f}" in title and f"{trace.info['flow'][1:].mean():.0f}" in title
    )


@pytest.mark.parametrize("task", [task for task in SHIPPED if task not in BEHIND_A_DRIVE])
def test_a_title_gives_the_tasks_headline(task):
    trace = traffic_gym.record(task, controller(task), horizon=200)
    expected = {"Motorway": ("mean speed", trace.info["mean_speed"][1:])}.get(task)
    if task in ("Platoon", "OpenRoad", "Merge"):
        expected = "reward per step", trace.reward
    label, values = expected or ("flow", trace.info["flow"][1:])
    unit = {"flow": " veh/h" if task in IN_METRES else " veh/step", "mean speed": " cells/step"}
    number = f"{values.mean():z.{0 if task in IN_METRES else 3}f}{unit.get(label, '')}"
    title = comparison({"x": trace}).axes[0].get_title("left")
    assert title.splitlines()[0].endswith(f": {label} {number} over the time shown")


def test_the_merges_pictures_show_both_queues():
    fields = {"p_entrance": 1, "p_ramp": 1, "warmup": 200}
    info = (env := make("Merge", render_mode="ansi", **fields)).reset(seed=0)[1]
    assert (
        f"entrance queue {info['entrance_queue']:.0f}   ramp queue {info['ramp_queue']:.0f}"
        in env.render()
    )
    (env := make("Merge", render_mode="rgb_array", **fields)).reset(seed=0)
    assert has_colour(env.render(), ImageColor.getrgb(palette.RAMP))
    queues = comparison({"x": traffic_gym.record("Merge", "expert", horizon=5, **fields)}).axes[1]
    assert [line.get_ydata()[0] for line in queues.lines] == [
        info["entrance_queue"],
        info["ramp_queue"],
    ]


def test_the_fundamental_diagram_plots_the_sweep():
    sweep = traffic_gym.density_sweep("Motorway", "published", [0.05, 0.3], 2, horizon=20)
    line = plots.fundamental_diagram(sweep, Figure().subplots(), "published").lines[0]
    assert line.get_xydata().tolist() == np.transpose([[0.05, 0.3], sweep.flow]).tolist()


@pytest.mark.slow
def test_a_thinned_diagram_has_every_controlled_car_and_says_so():
    trace = record("Platoon", "published", cars=101, controlled=[1, 26, 51, 76], horizon=6000)
    ax = plots.space_time(trace, Figure().subplots())
    assert len(ax.collections[1].get_segments()) == 4 * 6000
    assert any("other" in text.get_text() for text in ax.get_legend().texts)
