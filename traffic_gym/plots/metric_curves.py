"""Plots of a comparison: a metric against a varied config field, for several policies."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from traffic_gym.core.errors import choose
from traffic_gym.engine.task.registry import short_name
from traffic_gym.engine.task.units import LESS_IS_BETTER, Units, is_fuel
from traffic_gym.evaluation.comparison import Comparison, is_number, point_text, value_text
from traffic_gym.plots.canvas import axes_or_current, colours_of, panels, style_of
from traffic_gym.render.palette import OTHER_POLICIES, POLICIES

_MARKERS = "os^Dv<>PX"
# Each colour has its own marker and dashes, so a policy looks the same everywhere, even in grey.
_COMMON_POLICIES = ("published", "expert", "tuned", "pretrained", "agent", "undisturbed published")
_COLOURS = [
    *dict.fromkeys([*map(POLICIES.get, _COMMON_POLICIES), *POLICIES.values(), *OTHER_POLICIES])
]
_LONG_LABELS = 50  # Tick labels are slanted if they have more characters than this in all.


def comparison(
    found: Comparison,
    metric: str | None = None,
    ax: Axes | None = None,
    x: str | None = None,
    units: Units = "cells",
    minus: str | None = None,
) -> Axes:
    """Plot a metric against a varied field, with 95% bands, or error bars if it is not numeric.

    Each policy has one colour, and a line for each combination of the other varied fields.

    Args:
        found: From `traffic_gym.compare`.
        metric: By default the task's headline.
        ax: The axes to draw on; by default the current ones.
        x: The field along the axis; by default the first.
        units: "cells", which keeps the road's own, or "si" for veh/h, veh/km and m/s.
        minus: A policy's name, to draw the others' paired differences from it.

    Example:
        plots.comparison(traffic_gym.compare("PaceCar", ["expert"], {"cars": [12, 16]}), "flow")
    """
    metric = found.metric_named(metric)
    x = next(iter(found.fields), None) if x is None else choose("varied field", x, found.fields)
    ax = axes_or_current(ax)
    _draw(ax, found, metric, x, _slices(found, x), units, minus)
    for text in ax.legend(frameon=False).get_texts():
        text.set_parse_math(False)
    return ax


def comparison_figure(
    found: Comparison, metrics: Sequence[str], units: Units = "cells", minus: str | None = None
) -> Figure:
    """Draw a panel for each metric and each combination of the varied fields after the first."""
    x = next(iter(found.fields), None)
    slices = _slices(found, x)
    wanted = [(metric, title) for metric in metrics for title in slices]
    if len(slices) > 1:
        columns = min(len(slices), 4)
    else:
        columns = 2 if len(metrics) == 4 else min(len(metrics), 3)
    size = (6.4, 4.4) if len(wanted) == 1 else (4.6, 3.6)
    figure, axes = panels(-(-len(wanted) // columns), columns, size)
    first: dict[str, Axes] = {}
    for ax, (metric, title) in zip(axes, wanted, strict=False):
        if first.setdefault(metric, ax) is not ax:
            ax.sharey(first[metric])
        _draw(ax, found, metric, x, {"": slices[title]}, units, minus)
        task = short_name(found.env)
        ax.set_title(f"{task}, {title}" if title else task, loc="left", parse_math=False)
    for ax in axes[len(wanted) :]:
        ax.remove()
    lines = axes[0].get_legend_handles_labels()
    legend = figure.legend(*lines, loc="outside lower center", ncols=4, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def _slices(found: Comparison, x: str | None) -> dict[str, list[int]]:
    """Group the indices of points that differ only in `x`, under a label of what they share."""
    slices = defaultdict(list)
    for index, point in enumerate(found.points):
        shared = {name: value for name, value in point.items() if name != x}
        slices[point_text(shared)].append(index)
    return slices


def _draw(
    ax: Axes,
    found: Comparison,
    metric: str,
    x: str | None,
    slices: dict[str, list[int]],
    units: Units,
    minus: str | None,
) -> None:
    values: list[Any] = found.values(x, units) if x else [""] * len(found.points)
    numeric, categories = all(map(is_number, values)), list(dict.fromkeys(map(value_text, values)))
    xs = np.array(values if numeric else [categories.index(value_text(v)) for v in values])
    x_unit = found.unit(x or "", units)
    if numeric and x_unit.name == "veh/m":
        xs, x_unit = 1000 * xs, found.unit("density", "si")
    names = found.compared_with(minus)
    lines, notes = len(names) * len(slices), found.notes
    colours = colours_of(names, [line.get_color() for line in ax.lines])
    for row, name in enumerate(names):
        ends = np.array(found.intervals(name, metric, units, minus))
        for group, (shared, indices) in enumerate(slices.items()):
            order = sorted(indices, key=lambda index: xs[index])
            mean, low, high = ends[order].T
            style_index = group if len(slices) > 1 else _COLOURS.index(colours[name])
            # Matplotlib leaves a label that starts with an underscore out of the legend.
            label = " " * name.startswith("_") + name + " *" * (name in notes)
            style: dict[str, Any] = {
                "color": colours[name],
                "marker": _MARKERS[style_index % len(_MARKERS)],
                "markersize": 4,
                "label": f"{label}, {shared}" if shared else label,
            }
            if numeric and len(order) > 1:
                ax.plot(xs[order], mean, linestyle=style_of(style_index)["linestyle"], **style)
                ax.fill_between(xs[order], low, high, color=style["color"], alpha=0.25, lw=0)
            else:
                offset = 0 if numeric else 0.5 * ((row * len(slices) + group + 0.5) / lines - 0.5)
                ax.plot(xs[order] + offset, mean, linestyle="none", **style)
                ax.vlines(xs[order] + offset, low, high, color=style["color"])
    if not numeric:
        slant = {"rotation": 20, "ha": "right"} if len("".join(categories)) > _LONG_LABELS else {}
        ticks = categories if x else []
        ax.set_xticks(range(len(ticks)), ticks, parse_math=False, **slant)  # type: ignore[arg-type]
        ax.set_xlim(-0.5, len(categories) - 0.5)
    elif xs.dtype.kind == "i":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    y_label = found.unit(metric, units).label(metric)
    y_label += LESS_IS_BETTER * is_fuel(metric, found.scenery)
    if minus is not None:
        y_label += f"\nminus {minus}, paired"
        ax.axhline(0, color="0.75", linewidth=1, zorder=0)
    ax.set_xlabel(x_unit.label(x) if x else "")
    ax.set_ylabel(y_label, parse_math=False)
    if numeric and x == "controlled" and not ax.child_axes:
        _add_penetration_rate(ax, found)


def _add_penetration_rate(ax: Axes, found: Comparison) -> None:
    """Add a top axis with the share of controlled cars, if the number of cars is fixed."""
    configs = [run.config for row in found.evaluations.values() for runs in row for run in runs]
    counts = {dict(c).get("cars") if hasattr(c, "agents") else None for c in configs}
    if len(counts) == 1 and (cars := counts.pop()):
        conversions: Any = (lambda count: 100 * count / cars, lambda rate: rate * cars / 100)
        ax.secondary_xaxis("top", functions=conversions).set_xlabel("penetration rate (%)")
