"""Figures that need no display and leave Matplotlib's global state alone."""

import io
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from traffic_gym.render.palette import SERIES


def panels(
    rows: int, columns: int, size: tuple[float, float] = (4.6, 3.4), **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row. `size` is one panel's, in inches."""
    figure = Figure((size[0] * columns, size[1] * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for ax in axes:
        ax.set_prop_cycle(color=SERIES)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def axes_or_current(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.gca()


def next_style(ax: Axes) -> dict[str, Any]:
    """A colour and a dash pattern for one more line, so that colour is never the only cue."""
    return style_of(len(ax.lines))


def style_of(line: int) -> dict[str, Any]:
    return {"color": SERIES[line % len(SERIES)], "linestyle": ("-", "--", "-.", ":")[line % 4]}


def png_bytes(figure: Figure) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=130)
    return file.getvalue()
