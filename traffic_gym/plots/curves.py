"""Line plots."""

from matplotlib.axes import Axes

from traffic_gym.core.errors import InputError
from traffic_gym.engine.trace import Trace
from traffic_gym.evaluation.density import DensitySweep
from traffic_gym.plots.canvas import axes_or_current, next_style

DENSITY_LABEL, FLOW_LABEL, TIME_LABEL = "density (cars/cell)", "flow (cars/step)", "time (steps)"


def fundamental_diagram(
    sweep: DensitySweep, ax: Axes | None = None, label: str | None = None
) -> Axes:
    """Flow against density, with its 95% band.

    Args:
        sweep: From `traffic_gym.density_sweep`.
        ax: The axes to draw on; by default the current ones.
        label: The line's name in the legend.

    Example:
        plots.fundamental_diagram(traffic_gym.density_sweep("PaceCar", "expert", [0.1, 0.2]))
    """
    ax = axes_or_current(ax)
    style = next_style(ax)
    ax.plot(sweep.density, sweep.flow, marker=".", markersize=4, label=label, **style)
    ax.fill_between(sweep.density, sweep.low, sweep.high, color=style["color"], alpha=0.25, lw=0)
    ax.set(xlabel=DENSITY_LABEL, ylabel=FLOW_LABEL)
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
    ax.set(xlabel=TIME_LABEL, ylabel=f"speed ({trace.scenery.speed_unit})")
    if label:
        ax.legend(frameon=False)
    return ax
