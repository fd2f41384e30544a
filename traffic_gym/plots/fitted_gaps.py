"""A calibration's figure: recorded and fitted gaps, above a histogram of each IDM parameter."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from traffic_gym.core.arrays import Array
from traffic_gym.render.palette import SERIES

_FITTED = {"color": SERIES[0]}
_DEFAULT = {"color": SERIES[1], "linestyle": "--"}


class Gaps(NamedTuple):
    title: str
    pair: str  # The name of the recorded leader-follower pair.
    times: Array
    recorded: Array
    fitted: Array
    default: Array  # The gaps with the IDM's default parameters.


class Spread(NamedTuple):
    label: str
    values: Array  # One IDM parameter's fitted value for each pair.
    ends: tuple[float, float]  # The histogram's range.
    default: float


def fit_figure(gaps: Sequence[Gaps], spreads: Sequence[Spread]) -> Figure:
    figure = Figure((11, 6.2), layout="constrained")
    rows = figure.add_gridspec(2, 1, height_ratios=(4, 3))
    above, below = (figure.add_subfigure(rows[row]) for row in range(2))
    for ax, one in zip(above.subplots(1, len(gaps), squeeze=False).flat, gaps, strict=True):
        ax.plot(one.times, one.recorded, color="0.15", linewidth=2, label="Recorded")
        ax.plot(one.times, one.fitted, label="Fitted driver", **_FITTED)
        ax.plot(one.times, one.default, label="Default driver", **_DEFAULT)
        name = textwrap.fill(one.pair, 42).replace("$", r"\$")
        ax.set_title(f"{one.title}\n{name}", fontsize="medium")
        ax.set(xlabel="Time (s)", ylabel="Gap (m)", ylim=(0, None))
    handles, labels = ax.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=3, frameon=False)
    axes = below.subplots(1, len(spreads), sharey=True)
    for ax, spread in zip(axes, spreads, strict=True):
        ax.hist(spread.values.clip(*spread.ends), bins=20, range=spread.ends, **_FITTED)
        ax.axvline(spread.default, **_DEFAULT)
        ax.set(xlabel=f"Fitted {spread.label}".replace("^2", "²"), xlim=spread.ends)
        ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes[0].set_ylabel("Pairs")
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure
