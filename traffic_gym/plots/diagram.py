"""Space-time diagrams."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from traffic_gym.core.errors import whole_number
from traffic_gym.plots.canvas import axes_or_current, panels
from traffic_gym.plots.curves import TIME_LABEL
from traffic_gym.render import palette
from traffic_gym.tasks.snapshot import ABSENT
from traffic_gym.tasks.trace import Trace

_SPEEDS = LinearSegmentedColormap.from_list("speed", np.array(palette.SPEED_RAMP) / 255)
_MOST_ROWS, _MOST_COLUMNS = 400, 2000
_FEW = 4


def space_time(trace: Trace, ax: Axes | None = None, lane: int = 0) -> Axes:
    """One lane's cars over time, coloured by speed, so that jams show as dark bands.

    Controlled cars are marked, unless all are. Of more than four, the marks follow only the first
    and every eighth after it, which leaves the speeds visible.
    """
    scenery = trace.scenery
    lane = whole_number("lane", lane, 0, scenery.lanes - 1)
    ax = axes_or_current(ax)
    steps, shown = len(trace.id), (trace.id != ABSENT) & (trace.lane == lane)
    if scenery.length is None:  # An endless lane is seen from its leader.
        behind = trace.position[:, :1] - trace.position
        cells, rows, axis = int(behind.max()) + 1, 4 * trace.id.shape[1], "cells behind the leader"
        cell = behind[shown].astype(np.int64)
    else:
        cells, rows, axis = scenery.length, scenery.length, "position (cells)"
        cell = trace.position[shown].astype(np.int64)
    step = shown.nonzero()[0]
    grid = np.full((min(rows, _MOST_ROWS), min(steps, _MOST_COLUMNS)), np.nan)
    bins = cell * grid.shape[0] // cells, step * grid.shape[1] // steps
    np.fmin.at(grid, bins, trace.speed[shown])  # Where cars share a pixel, the slowest shows.

    keys: list[Patch | Line2D] = []
    if scenery.noisy_cells:
        first = cells - scenery.noisy_cells
        keys.append(ax.axhspan(first, cells, color=palette.NOISY, zorder=0, label="noisy section"))
    image = ax.imshow(
        grid,
        _SPEEDS,
        vmin=0,
        vmax=scenery.top_speed,
        origin="lower",
        aspect="auto",
        interpolation="none",
        extent=(-0.5, steps - 0.5, 0, cells),
        zorder=1,
    )
    ids = np.unique(trace.id[trace.controlled])
    if 0 < trace.controlled.sum() < (trace.id != ABSENT).sum():
        few = len(ids) <= _FEW
        marked = np.isin(trace.id[shown], ids if few else ids[::8])
        label = "controlled" if few else "every 8th controlled car"
        style: dict[str, Any] = {
            "color": palette.CONTROLLED,
            "markersize": 1.6,
            "markeredgewidth": 0,
        }
        keys += ax.plot(step[marked], cell[marked] + 0.5, "o", label=label, **style)
    if keys:
        place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
        ax.legend(handles=keys, ncols=2, frameon=False, markerscale=3, fontsize="small", **place)
    ax.set(xlabel=TIME_LABEL, ylabel=axis, xlim=(-0.5, steps - 0.5), ylim=(0, cells))
    if scenery.length is None:
        ax.invert_yaxis()
    ax.figure.colorbar(image, ax=ax, label=f"speed ({scenery.speed_unit})", pad=0.01)
    return ax


def comparison(traces: Mapping[str, Trace]) -> Figure:
    """A row of space-time diagrams for each name, with a column for each lane."""
    lanes = next(iter(traces.values())).scenery.lanes
    figure, axes = panels(len(traces), lanes, (10 if lanes == 1 else 7, 3))
    for index, (name, trace) in enumerate(traces.items()):
        for lane in range(lanes):
            ax = space_time(trace, axes[index * lanes + lane], lane)
            side = (", right lane", ", left lane")[lane] if lanes > 1 else ""
            flow = f"flow {trace.info['flow'][1:].mean():.3f}" if lane == 0 else ""
            title = f"{name}{side}" + (f" ({'road ' * (lanes > 1)}{flow})" if flow else "")
            ax.set_title(title, loc="left", parse_math=False)
    return figure
