"""Line plots: fundamental diagrams, speeds over time, learning curves and string gains."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from traffic_gym.core.errors import InputError
from traffic_gym.engine.task.cars import Scenery
from traffic_gym.engine.task.units import Unit, Units, is_si, unit_of
from traffic_gym.engine.trace import Trace
from traffic_gym.evaluation.density import DensitySweep
from traffic_gym.evaluation.string_stability import PERIODS, StringGain
from traffic_gym.plots.canvas import axes_or_current, colours_of, next_style, panels, style_of

DENSITY_LABEL, FLOW_LABEL, TIME_LABEL = "density (veh/cell)", "flow (veh/step)", "time (steps)"
_COLUMNS = 3  # Panels per row in `gain_figure`.


def fundamental_diagram(
    sweep: DensitySweep,
    ax: Axes | None = None,
    label: str | None = None,
    per_lane: bool = False,
    units: Units = "cells",
) -> Axes:
    """Plot flow against density, with its 95% band.

    Args:
        sweep: From `traffic_gym.density_sweep`.
        ax: The axes to draw on; by default the current ones.
        label: The line's name in the legend.
        per_lane: Draw the flow per lane, like the density, instead of the sum over all lanes.
        units: "cells", which keeps the road's own, or "si" for veh/h and veh/km.

    Example:
        plots.fundamental_diagram(traffic_gym.density_sweep("PaceCar", "expert", [0.1, 0.2]))
    """
    road = sweep.scenery or _default_scenery(sweep)
    road, lanes = (replace(road, flow_per_lane=True), sweep.lanes) if per_lane else (road, 1)
    y_unit = unit_of("flow", road, units)
    x_unit = unit_of("density", road, "si" if road.in_metres else units)
    ax = axes_or_current(ax)
    style, density = next_style(ax, label), sweep.density * x_unit.factor
    flow, low, high = (ys * y_unit.factor / lanes for ys in (sweep.flow, sweep.low, sweep.high))
    ax.plot(density, flow, marker=".", markersize=4, label=label, **style)
    ax.fill_between(density, low, high, color=style["color"], alpha=0.25, lw=0)
    ax.set(xlabel=_label("density", x_unit), ylabel=_label("flow", y_unit))
    if label:
        ax.legend(frameon=False)
    return ax


def _default_scenery(sweep: DensitySweep) -> Scenery:
    """Return stand-in road dimensions and units, for a sweep that a user built without them."""
    in_metres: Any = {"speed_unit": "m/s", "cell_metres": 1, "measures_in_si": True}
    return Scenery(1, 1, sweep.lanes, **(in_metres if sweep.in_metres else {}))


def _label(what: str, unit: Unit) -> str:
    name, comma, lanes = unit.name.partition(",")
    return Unit(name=name).label(what) + comma + lanes


def speeds(
    trace: Trace,
    ax: Axes | None = None,
    label: str | None = None,
    car: int | None = None,
    units: Units = "cells",
) -> Axes:
    """Plot the mean speed over time, or the speed of one car.

    Args:
        trace: From `traffic_gym.record`.
        ax: The axes to draw on; by default the current ones.
        label: The line's name in the legend.
        car: The id of the car to follow.
        units: "cells", which keeps the road's own, or "si" for seconds and m/s.

    Example:
        plots.speeds(traffic_gym.record("Platoon", "expert"), car=15)
    """
    units = "si" if is_si(units) or trace.scenery.in_metres else "cells"
    _, seconds, speed_unit = trace.scales(units)
    if car is None:
        unit = unit_of("mean_speed", trace.scenery, units)
        steps, speed = np.arange(len(trace.id)), trace.info["mean_speed"]
    else:
        if car < 0 or car not in trace.id:
            raise InputError(f"car: no car of this trace has the id {car}.")
        unit = Unit(speed_unit, "m/s" if units == "si" else trace.scenery.speed_unit)
        steps, speed = (trace.id == car).nonzero()[0], trace.speed[trace.id == car]
    ax = axes_or_current(ax)
    ax.plot(steps * seconds, speed * unit.factor, label=label, **next_style(ax, label))
    ax.set_xlabel("time (s)" if units == "si" else TIME_LABEL)
    ax.set_ylabel(unit.label("mean speed" if car is None else "speed"))
    if label:
        ax.legend(frameon=False)
    return ax


def learning_curve(
    title: str,
    steps: Sequence[float],
    returns: Sequence[float],
    references: Mapping[str, float],
    has_start: bool,  # Whether the run began from trained weights, so that step 0 may be the best.
    keeps_last: bool,  # Whether the run keeps its last policy instead of its best.
) -> Figure:
    """Plot validation return against training steps, with a level line for each baseline."""
    figure, (ax,) = panels(1, 1, (7, 3.8))
    ax.plot(steps, returns, marker="o", markersize=3, label="agent", **next_style(ax, "agent"))
    for name, level in references.items():
        ax.axhline(level, label=name, **next_style(ax, name))
    trained = [index for index, step in enumerate(steps) if step or has_start]
    best = -1 if keeps_last else max(trained, key=returns.__getitem__, default=0)
    ax.plot(steps[best], returns[best], "k*", markersize=11, label="the policy kept")
    ax.set(xlabel="training steps", ylabel="return in validation", xlim=(0, None))
    ax.xaxis.set_major_formatter(EngFormatter())
    ax.set_title(title, loc="left", parse_math=False)
    figure.legend(frameon=False, loc="outside right upper")
    return figure


def gain_figure(gains: Mapping[str, StringGain]) -> Figure:
    """Plot each policy's string stability gain against the leader's period, a panel per speed."""
    first, colours = next(iter(gains.values())), colours_of(gains)
    # The peaks that were added to the default periods differ by policy, and would crowd the axis.
    count, ticks = len(first.speeds), PERIODS if {*PERIODS} <= {*first.periods} else first.periods
    figure, axes = panels(-(-count // _COLUMNS), min(count, _COLUMNS), (4.0, 3.4), sharey=True)
    for row, (ax, speed) in enumerate(zip(axes, first.speeds, strict=False)):
        for line, (name, one) in enumerate(gains.items()):
            style = style_of(line) | {"color": colours[name], "label": name.replace("$", r"\$")}
            order = np.argsort(one.periods)
            ax.semilogx(one.periods[order], one.gain[row, order], marker="o", ms=3, **style)
        ax.axhline(1, color="0.5", linewidth=0.8, zorder=0)
        ax.set(title=f"At {speed:g} m/s", xlabel="The leader's period (s)")
        ax.set_xticks(ticks, [f"{period:g}" for period in ticks])
        ax.minorticks_off()
        if row % _COLUMNS == 0:
            ax.set_ylabel("Gain (above 1, waves grow)")
    for ax in axes[count:]:
        ax.set_visible(False)
    axes[0].set_ylim(0, max(axes[0].get_ylim()[1], 1.1))
    lines = axes[0].lines[: len(gains)]
    labels = [str(line.get_label()) for line in lines]
    figure.legend(lines, labels, loc="outside lower center", ncols=_COLUMNS, frameon=False)
    return figure
