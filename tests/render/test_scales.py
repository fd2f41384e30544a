"""A space-time diagram's axes and colours cover what its cars did."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from traffic_gym import plots, record
from traffic_gym.plots.diagram import comparison


def assert_covers_its_cars(ax):
    paths = ax.collections[0]
    low, high = ax.get_ybound()
    ends = np.array(paths.get_segments())[..., 1]
    assert ((low <= ends) & (ends <= high)).any(axis=1).all()  # On a ring, one end may wrap.
    speeds, (slowest, fastest) = paths.get_array(), paths.get_clim()
    assert fastest == pytest.approx(speeds.max())
    assert slowest == pytest.approx(min(speeds.min(), 0.9 * fastest))


def test_every_tasks_axes_and_colours_cover_its_cars(task):
    trace = record(task, "published", horizon=8)
    for units in ("cells", "si"):
        lane = (trace.scenery.lanes - 1) * (units == "si")
        assert_covers_its_cars(plots.space_time(trace, Figure().subplots(), lane, units))


def test_merge_shows_the_road_before_its_ramp():
    assert comparison({"x": record("Merge", "published", horizon=5)}).axes[0].get_ylim() == (0, 300)


def test_speeds_above_a_roads_stated_top_speed_are_told_apart():
    trace = record("PaceCar", "published", horizon=20)
    trace = replace(trace, scenery=replace(trace.scenery, top_speed=2))
    assert plots.space_time(trace, Figure().subplots()).collections[0].get_clim() == (0, 5)


def test_all_panels_share_the_colours_of_the_speeds_in_any():
    drives = {str(speed): ([0, 4], [speed, speed]) for speed in (8, 20)}
    traces = {n: record("Convoy", "none", cars=5, controlled=1, drive=d) for n, d in drives.items()}
    speeds = np.array([trace.speed[1:] for trace in traces.values()])
    for ax in comparison(traces).axes[:2]:
        paths = ax.collections[0]
        assert paths.get_clim() == pytest.approx((speeds.min(), speeds.max()))
        assert paths.colorbar.ax.get_ylim() == pytest.approx(paths.get_clim())


def test_a_road_on_which_nothing_moves_keeps_its_whole_scale():
    trace = record("PaceCar", "published", cars=100, horizon=3)
    assert comparison({"x": trace}).axes[0].collections[0].get_clim() == (0, 5)
