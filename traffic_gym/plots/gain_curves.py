"""The string gain of several policies against the period, with a panel for each speed."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from traffic_gym.evaluation.string_stability import StringGain
from traffic_gym.plots.canvas import colours_of, panels, style_of

_COLUMNS = 3


def gain_figure(found: Mapping[str, StringGain]) -> Figure:
    first, colours = next(iter(found.values())), colours_of(found)
    count, order = len(first.speeds), np.argsort(first.periods)
    figure, axes = panels(-(-count // _COLUMNS), min(count, _COLUMNS), (4.0, 3.4), sharey=True)
    for row, (ax, speed) in enumerate(zip(axes, first.speeds, strict=False)):
        for line, (name, one) in enumerate(found.items()):
            style = style_of(line) | {"color": colours[name], "label": name.replace("$", r"\$")}
            ax.semilogx(one.periods[order], one.gain[row, order], marker="o", ms=3, **style)
        ax.axhline(1, color="0.5", linewidth=0.8, zorder=0)
        ax.set(title=f"At {speed:g} m/s", xlabel="The leader's period (s)")
        ax.set_xticks(first.periods, [f"{period:g}" for period in first.periods])
        ax.minorticks_off()
        if row % _COLUMNS == 0:
            ax.set_ylabel("Gain (above 1, waves grow)")
    for ax in axes[count:]:
        ax.set_visible(False)
    axes[0].set_ylim(0, max(axes[0].get_ylim()[1], 1.1))
    lines = axes[0].lines[: len(found)]
    labels = [str(line.get_label()) for line in lines]
    figure.legend(lines, labels, loc="outside lower center", ncols=_COLUMNS, frameon=False)
    return figure
