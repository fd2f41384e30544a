"""Figures of a benchmark: scores with their intervals, and performance profiles."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from traffic_gym.core.arrays import Array
from traffic_gym.evaluation.intervals import Interval
from traffic_gym.plots.canvas import (
    PAPER_INCHES,
    add_legend,
    colour_of,
    colours_of,
    paper_panels,
    set_title,
    shortened,
    style_of,
)

_FLOOR = -1.0  # The lowest score drawn. A broken policy's -300 would flatten the rest.


def _label(name: str, foreseeing: Collection[str]) -> str:
    return name + " (knows the future)" * (name in foreseeing)


def _tick_label(label: str) -> str:
    """Shorten a label. If it joins three names for one rule, the third begins a new line."""
    names = shortened(label).split(" = ")
    return "\n= ".join(filter(None, map(" = ".join, (names[:2], names[2:]))))


def _policy_in(label: str) -> str:
    """Return the first name in a row's label, such as `published = nasch` or `mine (2 of 9)`."""
    return re.sub(r" = .*| \(\d+ of \d+\)$", "", label)


def _mark_in_percent(ax: Axes) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda gain, _: f"{round(100 * gain, 6) + 0:g}%"))


def score_figure(
    scores: Mapping[str, Mapping[str, Interval]],
    as_gain: bool,
    reference: str,
    foreseeing: Collection[str],
) -> Figure:
    """Draw a panel for each title in `scores`, with an interval for each policy.

    The policies in `foreseeing` are labelled as knowing the future.
    """
    labels = {n: _tick_label(_label(n, foreseeing)) for rows in scores.values() for n in rows}
    width = 1.45 + 0.05 * max(map(len, "\n".join(labels.values()).split("\n")))
    columns = min(len(scores), 2 if len(scores) == 4 or 3 * width > 1.1 * PAPER_INCHES else 3)
    height = 0.85 + 0.13 * max(map(len, scores.values()))
    size = max(width, PAPER_INCHES / max(columns, 2)), height
    figure, axes = paper_panels(-(-len(scores) // columns), columns, size)
    for ax, (title, rows) in zip(axes, scores.items(), strict=False):
        anchors = (0,) if as_gain else (0, 1)
        for anchor in anchors:
            ax.axvline(anchor, color="0.75", linewidth=1)
        edge = _left_edge(rows, anchors)
        for row, (name, (mean, low, high)) in enumerate(rows.items()):
            colour = colour_of(_policy_in(name))
            if mean < edge:
                ax.plot(edge, row, "<", color="0.4", markersize=4)
                off_scale = f"{mean:,.0%}" if as_gain else f"{mean:.1f}"
                ax.annotate(off_scale, (edge, row), (4, -2), textcoords="offset points", size=7)
            else:
                ends = [max(low, edge), high]
                ax.plot(ends, [row, row], "|-", color=colour, linewidth=1, markersize=4)
                ax.plot(mean, row, "o", color=colour, markersize=3)
        ax.set_yticks(range(len(rows)), [labels[name] for name in rows], parse_math=False)
        label = f"gain over {reference}" if as_gain else f"score ({reference} 0, expert 1)"
        ax.set(xlabel=label, ylim=(max(len(rows), 1) - 0.5, -0.5))
        if as_gain:
            _mark_in_percent(ax)
        set_title(ax, title)
    for ax in axes[len(scores) :]:
        ax.remove()
    return figure


def _left_edge(rows: Mapping[str, Interval], anchors: Sequence[float]) -> float:
    """Return where a panel ends on the left. `random` has no say, so it cannot squash the rest."""
    counted = [one for n, one in rows.items() if _policy_in(n) != "random" and one.mean >= _FLOOR]
    ends = [*anchors, *(max(end, _FLOOR) for one in counted for end in one if np.isfinite(end))]
    return min(ends) - (0.3 * (max(ends) - min(ends)) or 0.1)


def profile_figure(
    gains: Mapping[str, Mapping[str, Sequence[Interval]]],
    reference: str,
    foreseeing: Collection[str],
) -> Figure:
    """Draw performance profiles: the share of cases on which a policy gains at least x.

    A band runs from the profile of the low ends of the cases' intervals to that of their high ends.
    """
    columns = min(len(gains), 3 if len(gains) in (5, 6, 9) else 4)
    names = list(dict.fromkeys(name for rows in gains.values() for name in rows))
    size = (PAPER_INCHES / columns, 2.0) if columns > 1 else (0.7 * PAPER_INCHES, 3.2)
    rows = -(-len(gains) // columns)
    figure, axes = paper_panels(rows, columns, (size[0], size[1] + 0.3 / rows), sharey=True)
    lines, colours = {}, colours_of(names)
    for ax, (title, policies) in zip(axes, gains.items(), strict=False):
        ax.axvline(0, color="0.75", linewidth=1)
        for name, intervals in policies.items():
            style: dict[str, Any] = style_of(names.index(name)) | {"color": colours[name]}
            if scored := [one for one in intervals if np.isfinite(one.mean)]:
                # Several panels share the legend, which then cannot count a policy's cases.
                cases = max(map(len, policies.values())) if len(gains) == 1 else 0
                part = f" ({len(scored)} of {cases})" * (len(scored) < cases)
                lines[_label(name, foreseeing) + part] = _draw_profile(ax, scored, style)
        set_title(ax, title)
        ax.set(xlabel=f"gain over {reference}", ylim=(-0.03, 1.03))
        _mark_in_percent(ax)
    figure.supylabel("share of cases with at least that gain", fontsize=8)
    if lines:
        add_legend(figure, lines)
    for ax in axes[len(gains) :]:
        ax.remove()
    return figure


def _draw_profile(ax: Axes, scores: Sequence[Interval], style: dict[str, Any]) -> Any:
    means, lows, highs = np.maximum(np.array(scores).T, _FLOOR)
    grid, least, most = profile_band(np.fmin(lows, means), np.fmax(highs, means))
    ax.fill_between(grid, least, most, step="pre", color=style["color"], alpha=0.18, lw=0)
    return ax.ecdf(means, complementary=True, linewidth=1.2, **style)


def profile_band(lows: Array, highs: Array) -> tuple[Array, Array, Array]:
    """Return gains, and at each the shares of the `lows` and of the `highs` that reach it."""
    grid = np.unique([lows, highs])
    return grid, (lows >= grid[:, None]).mean(axis=1), (highs >= grid[:, None]).mean(axis=1)
