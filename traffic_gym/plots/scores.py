"""Figures of a benchmark: scores with their intervals, and performance profiles."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from traffic_gym.evaluation.intervals import Interval
from traffic_gym.plots.canvas import colour_of, colours_of, panels, style_of

_FLOOR = -1.0  # The lowest score drawn. Random driving's -300 would flatten the rest.
_LONGEST_NAME = 32


def _label(name: str, foreseeing: Collection[str]) -> str:
    """Shorten a long name in the middle, because names may differ at either end."""
    half = _LONGEST_NAME // 2
    name += " (knows the future)" * (name in foreseeing)
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"


def _mark_in_percent(ax: Axes) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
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
    columns = min(len(scores), 2 if len(scores) == 4 else 3)
    height = 1 + 0.24 * max(map(len, scores.values()))
    figure, axes = panels(-(-len(scores) // columns), columns, (4.6, height))
    for ax, (title, rows) in zip(axes, scores.items(), strict=False):
        for anchor in (0,) if as_gain else (0, 1):
            ax.axvline(anchor, color="0.75", linewidth=1)
        ends = [end for one in rows.values() if one.mean >= _FLOOR for end in one]
        least, most = np.nanmin([0, *ends]), np.nanmax([0, *ends])
        edge = max(least - (0.4 * (most - least) or 1), _FLOOR)  # Where off-scale scores go.
        for row, (name, (mean, low, high)) in enumerate(rows.items()):
            colour = colour_of(name.partition(" = ")[0])
            if mean < _FLOOR:
                ax.plot(edge, row, "<", color="0.4")
                off_scale = f"{mean:,.0%}" if as_gain else f"{mean:.1f}"
                ax.annotate(off_scale, (edge, row), (6, -3), textcoords="offset points")
            else:
                ax.plot([max(low, _FLOOR), high], [row, row], "|-", color=colour)
                ax.plot(mean, row, "o", color=colour, markersize=4)
        ax.set_yticks(range(len(rows)), [_label(n, foreseeing) for n in rows], parse_math=False)
        label = f"gain over {reference}" if as_gain else f"score ({reference} 0, expert 1)"
        ax.set(xlabel=label, ylim=(max(len(rows), 1) - 0.5, -0.5))
        if as_gain:
            _mark_in_percent(ax)
        ax.set_title(title, loc="left", parse_math=False)
    for ax in axes[len(scores) :]:
        ax.remove()
    return figure


def profile_figure(
    gains: Mapping[str, Mapping[str, Sequence[float]]], reference: str, foreseeing: Collection[str]
) -> Figure:
    """Draw performance profiles: the share of cases on which a policy gains at least x."""
    columns = min(len(gains), 4)
    names = list(dict.fromkeys(name for rows in gains.values() for name in rows))
    figure, axes = panels(-(-len(gains) // columns), columns, (3.6, 2.9), sharey=True)
    lines, colours = {}, colours_of(names)
    for ax, (title, rows) in zip(axes, gains.items(), strict=False):
        ax.axvline(0, color="0.75", linewidth=1)
        for name, values in rows.items():
            style: dict[str, Any] = style_of(names.index(name)) | {"color": colours[name]}
            shown = np.maximum(values, _FLOOR)
            if np.isfinite(shown).any():
                lines[name] = ax.ecdf(shown[np.isfinite(shown)], complementary=True, **style)
        ax.set_title(title, loc="left", parse_math=False)
        ax.set(xlabel=f"gain over {reference}", ylim=(-0.03, 1.03))
        _mark_in_percent(ax)
    figure.supylabel("share of cases with at least that gain", fontsize="medium")
    if lines:
        handles, labels = lines.values(), [_label(name, foreseeing) for name in lines]
        legend = figure.legend(handles, labels, loc="outside upper center", ncols=5, frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)
    for ax in axes[len(gains) :]:
        ax.remove()
    return figure
