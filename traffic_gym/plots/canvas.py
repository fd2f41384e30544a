"""Figures, line styles and image files, with no display and no global Matplotlib state."""

import io
import zlib
from collections.abc import Collection, Iterable, Mapping
from textwrap import fill
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from traffic_gym.render.palette import OTHER_POLICIES, POLICIES, SERIES

PAPER_INCHES = 7.0  # The width of a page's text. A figure that is no wider keeps its type size.
_PAPER_POINTS = 8
_LONGEST_NAME = 32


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


def paper_panels(
    rows: int, columns: int, size: tuple[float, float], **shared: Any
) -> tuple[Figure, list[Axes]]:
    """Return `panels` with the small type of a paper's figures."""
    figure, axes = panels(rows, columns, size, **shared)
    for ax in axes:
        ax.tick_params(which="both", labelsize=_PAPER_POINTS - 1)
        for axis in (ax.xaxis, ax.yaxis):
            axis.label.set_fontsize(_PAPER_POINTS)
            axis.get_offset_text().set_fontsize(_PAPER_POINTS - 1)
    return figure, axes


def set_title(ax: Axes, title: str, letters: int = 24) -> None:
    """Give one of the `paper_panels` a title, in lines of about so many `letters`."""
    text = fill(title, letters, break_long_words=False)
    ax.set_title(text, loc="left", fontsize=_PAPER_POINTS, parse_math=False)


def add_legend(figure: Figure, lines: Mapping[str, Any]) -> None:
    """Put a legend of lines, by their policies' names, above `paper_panels`."""
    labels = [shortened(name) for name in lines]
    fitting = int(figure.get_figwidth() / (0.55 + 0.06 * max(map(len, labels))))
    rows = -(-len(labels) // max(fitting, 1))
    style: dict[str, Any] = {"ncols": -(-len(labels) // rows), "fontsize": _PAPER_POINTS}
    # Matplotlib would leave out a label that starts with an underscore, so set the texts later.
    blanks = ["x"] * len(labels)
    legend = figure.legend(
        lines.values(), blanks, loc="outside upper center", frameon=False, **style
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def shortened(name: str) -> str:
    """Shorten a long name in the middle, because names may differ at either end."""
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"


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
        # Without a date, the same figure gives the same file.
        undated: dict[str, Any] = {"metadata": {"CreationDate": None}} if kind == "pdf" else {}
        figure.savefig(file, format=kind, dpi=130 if kind == "png" else 300, **undated)
    return file.getvalue()
