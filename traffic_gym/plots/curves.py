"""Line plots."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from traffic_gym.core.errors import InputError
from traffic_gym.engine.recording.trace import Trace
from traffic_gym.engine.task.cars import Scenery
from traffic_gym.engine.task.units import Unit, Units, is_si, unit_of
from traffic_gym.evaluation.density import DensitySweep
from traffic_gym.plots.canvas import axes_or_current, next_style

DENSITY_LABEL, FLOW_LABEL, TIME_LABEL = "density (veh/cell)", "flow (veh/step)", "time (steps)"


def fundamental_diagram(
    sweep: DensitySweep,
    ax: Axes | None = None,
    label: str | None = None,
    per_lane: bool = False,
    units: Units = "cells",
) -> Axes:
    """Flow against density, with its 95% band.

    Args:
        sweep: From `traffic_gym.density_sweep`.
        ax: The axes to draw on; by default the current ones.
        label: The line's name in the legend.
        per_lane: Draws the flow of one lane, as the density is, in place of all lanes' sum.
        units: "cells", which keeps the road's own, or "si" for veh/h and veh/km.

    Example:
        plots.fundamental_diagram(traffic_gym.density_sweep("PaceCar", "expert", [0.1, 0.2]))
    """
    road = sweep.scenery or _road_of(sweep)
    road, lanes = (replace(road, flow_per_lane=True), sweep.lanes) if per_lane else (road, 1)
    up, across = (
        unit_of("flow", road, units),
        unit_of("density", road, "si" if road.in_metres else units),
    )
    ax = axes_or_current(ax)
    style, density = next_style(ax, label), sweep.density * across.factor
    flow, low, high = (values * up.factor / lanes for values in (sweep.flow, sweep.low, sweep.high))
    ax.plot(density, flow, marker=".", markersize=4, label=label, **style)
    ax.fill_between(density, low, high, color=style["color"], alpha=0.25, lw=0)
    ax.set(xlabel=_label("density", across), ylabel=_label("flow", up))
    if label:
        ax.legend(frameon=False)
    return ax


def _road_of(sweep: DensitySweep) -> Scenery:
    """For a sweep that a user has put together."""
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
    """The mean speed over time, or that of one car.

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
    ax.set(
        xlabel="time (s)" if units == "si" else TIME_LABEL,
        ylabel=unit.label("mean speed" if car is None else "speed"),
    )
    if label:
        ax.legend(frameon=False)
    return ax
