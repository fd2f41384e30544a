"""Figures, line styles and image files, with no display and no global Matplotlib state."""

import io
import zlib
from collections.abc import Collection, Iterable
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from traffic_gym.render.palette import OTHER_POLICIES, POLICIES, SERIES


def panels(
    rows: int, columns: int, size: tuple[float, float] = (4.6, 3.4), **shared: Any
) -> tuple[Figure, list[Axes]]:
    """Return a figure and its axes, row by row. `size` is that of one panel, in inches."""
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


def next_style(ax: Axes, policy: str | None = None) -> dict[str, Any]:
    """Return a colour and dash pattern for the next line, so colour is never the only cue."""
    style = style_of(len(ax.lines))
    if policy:
        style["color"] = colour_of(policy, [line.get_color() for line in ax.lines])
    return style


def style_of(line: int) -> dict[str, Any]:
    return {"color": SERIES[line % len(SERIES)], "linestyle": ("-", "--", "-.", ":")[line % 4]}


def colour_of(policy: str, taken: Collection[Any] = ()) -> str:
    """Return a policy's colour, which is the same in every picture unless it is `taken`.

    A baseline has a colour of its own. Any other name is hashed to one of the remaining colours.
    """
    first = zlib.crc32(policy.encode(errors="replace")) % len(OTHER_POLICIES)
    choices = [*OTHER_POLICIES[first:], *OTHER_POLICIES[:first]]
    if policy.lower() in POLICIES:
        choices.insert(0, POLICIES[policy.lower()])
    return next((colour for colour in choices if colour not in taken), choices[0])


def colours_of(policies: Iterable[str], taken: Collection[Any] = ()) -> dict[str, str]:
    colours: dict[str, str] = {}
    for policy in sorted(policies, key=lambda name: (name.lower() not in POLICIES, name)):
        colours[policy] = colour_of(policy, [*taken, *colours.values()])
    return colours


def png_bytes(figure: Figure) -> bytes:
    return picture_bytes(figure, ".png")


def picture_bytes(figure: Figure, ending: str) -> bytes:
    """Encode a figure. PDF and SVG stay vector graphics, except for space-time paths."""
    file, kind = io.BytesIO(), ending.lower().removeprefix(".")
    with rc_context({"pdf.fonttype": 42}):  # 42 is TrueType.
        figure.savefig(file, format=kind, dpi=130 if kind == "png" else 300)
    return file.getvalue()
