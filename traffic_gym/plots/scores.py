"""Benchmark scores with their intervals."""

from collections.abc import Mapping

from matplotlib.figure import Figure

from traffic_gym.analysis.intervals import Interval
from traffic_gym.plots.canvas import panels
from traffic_gym.render.palette import SERIES

_FLOOR = -1.0  # Random driving can score -300, which would flatten everything else.


def score_figure(scores: Mapping[str, Mapping[str, Interval]]) -> Figure:
    """A panel for each title, and in it a line for each policy."""
    columns = min(len(scores), 2 if len(scores) == 4 else 3)
    height = 1 + 0.24 * max(map(len, scores.values()))
    figure, axes = panels(-(-len(scores) // columns), columns, (4.6, height))
    for ax, (title, rows) in zip(axes, scores.items(), strict=False):
        for anchor in (0, 1):
            ax.axvline(anchor, color="0.75", linewidth=1)
        for row, (mean, low, high) in enumerate(rows.values()):
            if mean < _FLOOR:
                ax.plot(_FLOOR, row, "<", color="0.4")
                ax.annotate(f"{mean:.1f}", (_FLOOR, row), (6, -3), textcoords="offset points")
            else:
                ax.plot([max(low, _FLOOR), high], [row, row], "|-", color=SERIES[0])
                ax.plot(mean, row, "o", color=SERIES[0], markersize=4)
        ax.set_yticks(range(len(rows)), [name[-28:] for name in rows], parse_math=False)
        ax.set(xlabel="score (published 0, expert 1)", ylim=(len(rows) - 0.5, -0.5))
        ax.set_title(title, loc="left")
    for ax in axes[len(scores) :]:
        ax.remove()
    return figure
