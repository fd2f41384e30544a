"""Line plots."""

from matplotlib.axes import Axes

from traffic_gym.core.errors import InputError
from traffic_gym.engine.recording.trace import Trace
from traffic_gym.evaluation.density import DensitySweep
from traffic_gym.plots.canvas import axes_or_current, next_style

DENSITY_LABEL, FLOW_LABEL, TIME_LABEL = "density (cars/cell)", "flow (cars/step)", "time (steps)"
_METRIC_LABELS = "density (cars/km)", "flow (cars/h)"


def fundamental_diagram(
    sweep: DensitySweep, ax: Axes | None = None, label: str | None = None, per_lane: bool = False
) -> Axes:
    """Flow against density, with its 95% band.

    Args:
        sweep: From `traffic_gym.density_sweep`.
        ax: The axes to draw on; by default the current ones.
        label: The line's name in the legend.
        per_lane: Draws the flow of one lane, as the density is, in place of all lanes' sum.

    Example:
        plots.fundamental_diagram(traffic_gym.density_sweep("PaceCar", "expert", [0.1, 0.2]))
    """
    ax = axes_or_current(ax)
    style = next_style(ax)
    density, lanes = (
        sweep.density * (1000 if sweep.in_metres else 1),
        sweep.lanes if per_lane else 1,
    )
    ax.plot(density, sweep.flow / lanes, marker=".", markersize=4, label=label, **style)
    band = sweep.low / lanes, sweep.high / lanes
    ax.fill_between(density, *band, color=style["color"], alpha=0.25, lw=0)
    across, up = _METRIC_LABELS if sweep.in_metres else (DENSITY_LABEL, FLOW_LABEL)
    if sweep.lanes > 1:
        across += ", per lane"
        up += ", per lane" if per_lane else f", all {sweep.lanes} lanes"
    ax.set(xlabel=across, ylabel=up)
    if label:
        ax.legend(frameon=False)
    return ax


def speeds(
    trace: Trace, ax: Axes | None = None, label: str | None = None, car: int | None = None
) -> Axes:
    """The mean speed over time, or that of one car.

    Args:
        trace: From `traffic_gym.record`.
        ax: The axes to draw on; by default the current ones.
        label: The line's name in the legend.
        car: The id of the car to follow.

    Example:
        plots.speeds(traffic_gym.record("Platoon", "expert"), car=15)
    """
    if car is None:
        steps, speed = range(len(trace.id)), trace.info["mean_speed"]
    else:
        if car < 0 or car not in trace.id:
            raise InputError(f"car: no car of this trace has the id {car}.")
        steps, speed = (trace.id == car).nonzero()[0].tolist(), trace.speed[trace.id == car]
    ax = axes_or_current(ax)
    ax.plot(steps, speed, label=label, **next_style(ax))
    ax.set(
        xlabel="time (s)" if trace.scenery.in_metres else TIME_LABEL,
        ylabel=f"speed ({trace.scenery.speed_unit})",
    )
    if label:
        ax.legend(frameon=False)
    return ax
