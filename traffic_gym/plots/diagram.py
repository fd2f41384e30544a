"""Space-time diagrams."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import choose, refused, whole_number
from traffic_gym.engine.task.cars import ABSENT, Scenery, gather_columns, match_columns
from traffic_gym.engine.task.units import LESS_IS_BETTER, Units, is_fuel, is_si, unit_of
from traffic_gym.engine.trace import Trace
from traffic_gym.plots.canvas import axes_or_current, next_style, panels
from traffic_gym.plots.curves import TIME_LABEL
from traffic_gym.render import palette
from traffic_gym.render.text import headline_text

_SPEED_COLOURS = LinearSegmentedColormap.from_list("speed", np.array(palette.SPEED_RAMP) / 255)
_MAX_SEGMENTS = 400_000  # With more line segments, only every n-th uncontrolled car is drawn.
_MAX_MARKED = 12  # With more controlled cars, only some are marked.
Frame = Literal["leader", "road"]


def space_time(
    trace: Trace,
    ax: Axes | None = None,
    lane: int = 0,
    units: Units = "cells",
    frame: Frame | None = None,
) -> Axes:
    """Plot each car's path in one lane, coloured by speed, so that jams show as dark bands.

    The colours span the speeds shown. To give several diagrams one scale, call
    `ax.collections[0].set_clim(low, high)` on each.

    Controlled cars are marked, unless all cars are controlled; above a dozen, only some are. A very
    large trace is thinned to the controlled cars and some of the others, and the legend says so.

    Args:
        trace: From `traffic_gym.record`.
        ax: The axes to draw on; by default the current ones.
        lane: 0 is the right lane.
        units: "cells", which keeps the road's own, or "si" for seconds, metres and m/s.
        frame: On a lane without an end, "leader" (the default there) shows how far each car is
            behind the leader. "road" shows true positions.

    Example:
        plots.space_time(traffic_gym.record("PaceCar", "expert", horizon=300))
    """
    scenery, behind_leader = trace.scenery, check_frame(trace.scenery, frame)
    si, ax = is_si(units) or scenery.in_metres, axes_or_current(ax)
    metres, seconds, speed_unit = trace.scales("si" if si else "cells")
    lane = whole_number("lane", lane, 0, scenery.lanes - 1)
    paths, step, car, note = _segments(trace, lane, behind_leader)
    speed, cells = trace.speed[step, car], scenery.length or paths[..., 1].max(initial=0) + 5
    first = 0 if scenery.length else paths[..., 1].min(initial=0) - 5
    paths, order = paths * (seconds, metres), np.argsort(-speed, kind="stable")  # Slow cars on top.
    if scenery.length:
        width = float(np.clip(200 * scenery.car_cells / cells, 0.5, 1.3))
    else:
        width = 1.8 if behind_leader else 0.5
    slowest, fastest = palette.speed_range([speed], scenery.top_speed)
    norm = Normalize(slowest * speed_unit, fastest * speed_unit)
    lines = LineCollection(
        list(paths[order]), cmap=_SPEED_COLOURS, norm=norm, linewidths=width, rasterized=True
    )
    if behind_leader:  # Moves shorter than a pixel must overlap, or their seams show as bands.
        lines.set_capstyle("projecting")
    lines.set_array(speed[order] * speed_unit)
    ax.add_collection(lines)

    handles: list[Patch | Line2D] = []
    if scenery.noisy_cells:
        section = (cells - scenery.noisy_cells) * metres, cells * metres
        handles.append(ax.axhspan(*section, color=palette.NOISY, zorder=0, label="noisy section"))
    for ramp in (entrance for entrance in scenery.entrances if entrance.cells):
        section = ramp.first_cell * metres, (ramp.first_cell + ramp.cells) * metres
        handles.append(ax.axhspan(*section, color=palette.RAMP, zorder=0, label="ramp"))
    if 0 < trace.controlled.sum() < (trace.id != ABSENT).sum():
        ids = np.unique(trace.id[trace.controlled & (trace.lane == lane)])
        few, stride = len(ids) <= _MAX_MARKED, max(len(ids) // 12, 8)
        marked = paths[np.isin(trace.id[step, car], ids if few else ids[::stride])]
        thicker, colour = min(width + 0.5, 1.8 if scenery.length else 1), palette.CONTROLLED
        marks = LineCollection(list(marked), colors=colour, linewidths=thicker, rasterized=True)
        ax.add_collection(marks)
        label = "controlled" if few else "some controlled cars"
        handles.append(Line2D([], [], color=colour, label=label))
    if note:
        handles.append(Line2D([], [], linestyle="none", label=note))
    if handles:
        ax.legend(
            handles=handles,
            ncols=3,
            frameon=False,
            fontsize="small",
            loc="lower right",
            bbox_to_anchor=(1, 1),
            borderaxespad=0,
        )
    place = "behind the leader" if behind_leader else "position"
    ax.set(xlabel="time (s)" if si else TIME_LABEL, ylabel=f"{place} ({'m' if si else 'cells'})")
    ax.set(xlim=(0, (len(trace.id) - 1) * seconds), ylim=(first * metres, cells * metres))
    if behind_leader:
        ax.invert_yaxis()
    speed_label = f"speed ({'m/s' if si else scenery.speed_unit})"
    ax.figure.colorbar(lines, ax=ax, label=speed_label, pad=0.01)
    return ax


def check_frame(scenery: Scenery, frame: str | None) -> bool:
    """Validate `frame`, and return whether positions are drawn relative to the leader."""
    endless = scenery.length is None
    asked = endless if frame is None else choose("frame", frame, ("leader", "road")) == "leader"
    if asked and not endless:
        raise refused("frame", "only a lane without an end has a leader. Use 'road'.")
    return asked


def _segments(trace: Trace, lane: int, behind_leader: bool) -> tuple[Array, Array, Array, str]:
    """Return each move in a lane as a line segment ((step, cell), (step, cell)).

    Also return the trace's row and column for each segment's end, and a note if cars are left out.
    """
    cell, ring = trace.position + 0.5 * (not trace.scenery.in_metres), trace.scenery.ring_cells
    if behind_leader:
        cell = cell[:, [min(lane, trace.scenery.leaders - 1)]] - cell
    before = gather_columns(cell[:-1], match_columns(trace.id[:-1], trace.id[1:]), np.nan)
    drawn = ~np.isnan(before) & (trace.lane[1:] == lane)
    if ring:  # Rounding SUMO's cars to cells can shift a whole standing queue by one.
        before = np.where((trace.speed[1:] == 0) & (not trace.scenery.in_metres), cell[1:], before)
    stride, kept = -(-max(drawn.sum(), 1) // _MAX_SEGMENTS), trace.controlled[1:]
    keeps_controlled = (drawn & kept).sum() <= _MAX_SEGMENTS
    drawn &= (trace.id[1:] % stride == 0) | (kept & keeps_controlled)
    note = f"1 in {stride} {'other cars' if keeps_controlled else 'cars'} drawn" * bool(stride > 1)
    step, car = drawn.nonzero()
    paths = np.stack([step, before[drawn], step + 1, cell[1:][drawn]], axis=1).reshape(-1, 2, 2)
    if ring:  # A move round the end is drawn twice: leaving at the top, and coming in below.
        wraps = paths[:, 1, 1] < paths[:, 0, 1] - 1  # Rounding to cells can put a car back by one.
        paths[wraps, 1, 1] += ring
        paths = np.concatenate([paths, paths[wraps] - (0, ring)])
        step, car = (np.concatenate([index, index[wraps]]) for index in (step, car))
    return paths, step + 1, car, note


def comparison(traces: Mapping[str, Trace], units: Units = "cells", frame: Any = None) -> Figure:
    """Draw a row of space-time diagrams for each trace, with a column for each lane."""
    scenery = next(iter(traces.values())).scenery
    lanes, columns = scenery.lanes, scenery.lanes + bool(scenery.entrances)
    widths = [3] * lanes + [1] * (columns - lanes)
    size = (10 if columns == 1 else 7 if columns == lanes else 6.5, _height(traces))
    figure, axes = panels(len(traces), columns, size, width_ratios=widths)
    queue_axes = axes[lanes::columns] if scenery.entrances else []
    for ax, trace in zip(queue_axes, traces.values(), strict=False):
        _draw_queues(ax, trace, list(traces.values()), units)
    diagrams = []
    for index, (name, trace) in enumerate(traces.items()):
        for lane in range(lanes):
            ax = space_time(trace, axes[index * columns + lane], lane, units, frame)
            title = f"{name}: {_headline(trace, units)}"
            if lanes > 1:
                side = f"{('right', 'left')[lane]} lane" if lanes == 2 else f"lane {lane}"
                title = f"{name}, all lanes: {_headline(trace, units)}\n" * (lane == 0) + side
            ax.set_title(title, loc="left", parse_math=False)
            diagrams.append(ax)
    if setting := next(iter(traces.values())).setting:
        figure.suptitle(f"An episode {setting}", x=0.01, ha="left", parse_math=False)
    paths = [ax.collections[0] for ax in diagrams]
    shown = [np.asarray(lines.get_array()) for lines in paths]
    speed_range = palette.speed_range(shown, paths[0].get_clim()[1])
    for lines in paths:  # A colour means the same speed in every panel.
        lines.set_clim(*speed_range)
    if scenery.length is None:  # A shared scale shows how much road each policy takes up.
        ends = [end for ax in diagrams for end in ax.get_ylim()]
        for ax in diagrams:
            ax.set_ybound(min(ends), max(ends))
    return figure


def _height(traces: Mapping[str, Trace]) -> float:
    """Return a diagram's height in inches. A crowded open road needs more, or its paths merge."""
    scenery = next(iter(traces.values())).scenery
    cars = max((trace.id != ABSENT).sum(axis=1).mean() for trace in traces.values())
    is_open = scenery.length and not scenery.periodic
    return float(np.clip(cars / scenery.lanes / 20, 3, 5)) if is_open else 3


def _headline(trace: Trace, units: Units) -> str:
    """Describe the task's main metric over the time shown. If that is fuel, add the flow."""
    label, values = trace.headline_values()
    if is_fuel(trace.headline, trace.scenery):
        flow = trace.info["flow"][1:].mean()
        return f"fuel {values[-1]:.1f} g/km{LESS_IS_BETTER}; flow {flow:.0f} veh/h"
    unit = unit_of(trace.headline, trace.scenery, units)
    mean = headline_text(values[1:].mean() * unit.factor)
    return f"{label} {mean}{f' {unit.name}' * bool(unit.name)} over the time shown"


def _draw_queues(ax: Axes, trace: Trace, all_traces: list[Trace], units: Units) -> None:
    times = np.arange(len(trace.id)) * trace.scales(units)[1]
    names = [entrance.queue for entrance in trace.scenery.entrances]
    for name in names:
        ax.plot(times, trace.info[name], label=name.replace("_", " "), **next_style(ax))
    longest = max(one.info[name].max() for one in all_traces for name in names)
    ax.set(
        xlabel="time (s)" if is_si(units) else TIME_LABEL,
        ylabel="cars waiting",
        ylim=(-0.02 * longest - 0.1, 1.3 * longest + 1),
    )
    ax.legend(frameon=False, fontsize="small", loc="upper left")
