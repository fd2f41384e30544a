"""Learning curves of several learners, each with a band over its training runs."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, NullFormatter

from traffic_gym.core.arrays import Array
from traffic_gym.plots.canvas import PAPER_INCHES, add_legend, paper_panels, set_title
from traffic_gym.render.palette import SERIES

_COLOURS = ("#D55E00", *SERIES)
_AXES = {"road_steps": "road steps in training", "seconds": "training time (s)"}
_COLUMNS = 4
_LOG_RATIO = 8  # If one learner's curve is this many times as long as another's, x is logarithmic.
_MARKERS, _LEVEL_DASHES = "osD^vP*X", (":", "-.", "--")


class RunCurve(NamedTuple):
    road_steps: Sequence[float]
    seconds: Sequence[float]
    values: Sequence[float | None]


class Panel(NamedTuple):
    title: str
    measure: str
    learners: Mapping[str, Sequence[RunCurve]]
    levels: Mapping[str, float]  # The results of baselines, which are drawn as level lines.


def learning_figure(panels: Sequence[Panel]) -> Figure:
    """Draw each panel twice: against road steps, and beside or below that against time."""
    columns = min(len(panels), _COLUMNS)
    if len(panels) == 1:
        figure, axes = paper_panels(1, 2, (PAPER_INCHES / 2.5, 2.4))
        places = [axes]
    else:
        rows = 2 * -(-len(panels) // columns)
        figure, axes = paper_panels(rows, columns, (min(PAPER_INCHES / columns, 2.8), 2.05))
        tops = (at + at // columns * columns for at in range(len(panels)))
        places = [[axes[top], axes[top + columns]] for top in tops]
    learners = list(dict.fromkeys(name for panel in panels for name in panel.learners))
    levels = list(dict.fromkeys(name for panel in panels for name in panel.levels))
    lines = {}
    for panel, pair in zip(panels, places, strict=True):
        for ax, (axis, label) in zip(pair, _AXES.items(), strict=True):
            for name, level in panel.levels.items():
                dashes = _LEVEL_DASHES[levels.index(name) % len(_LEVEL_DASHES)]
                lines[name] = ax.axhline(level, color="0.35", linestyle=dashes, linewidth=0.9)
            is_log = _needs_log_scale(panel, axis)
            for name, runs in panel.learners.items():
                lines[name] = _draw_band(ax, *on_one_grid(runs, axis, is_log), learners.index(name))
            _scale_x(ax, is_log)
            ax.set(xlabel=label, ylim=_limits(panel))
            ax.set_ylabel(panel.measure.replace(" (", "\n("), parse_math=False)
        set_title(pair[0], panel.title, 18 if columns == _COLUMNS else 24)
    for ax in (ax for ax in axes if not any(ax in pair for pair in places)):
        ax.remove()
    add_legend(figure, {name: lines[name] for name in (*learners, *levels)})
    if any(len(runs) > 1 for panel in panels for runs in panel.learners.values()):
        note = "A line is the mean over training runs, and its band spans the worst and the best."
        figure.supxlabel(note, fontsize=7, color="0.35")
    return figure


def on_one_grid(runs: Sequence[RunCurve], axis: str, is_log: bool = False) -> tuple[Array, Array]:
    """Return points on an axis that all runs cover, and the runs' (run, point) values there.

    A logarithmic axis has no place for the untrained policy, so it is then left out.
    """
    curves = []
    for run in runs:
        x, y = np.array(getattr(run, axis), float), np.array(run.values, float)
        kept = (np.array(run.road_steps) > 0) & (x > 0) if is_log else np.isfinite(x)
        curves.append((x[kept], y[kept]) if kept.any() else (x, y))
    last = min(x[-1] for x, _ in curves)
    first = min(max(x[0] for x, _ in curves), last)
    grid = np.unique(np.concatenate([x for x, _ in curves]).clip(first, last))
    return grid, np.array([np.interp(grid, x, y) for x, y in curves])


def _draw_band(ax: Axes, grid: Array, values: Array, learner: int) -> Any:
    colour, marker = _COLOURS[learner % len(_COLOURS)], _MARKERS[learner % len(_MARKERS)]
    ax.fill_between(grid, values.min(axis=0), values.max(axis=0), color=colour, alpha=0.2, lw=0)
    style: dict[str, Any] = {"marker": marker, "markersize": 3.5, "markevery": [-1], "lw": 1.3}
    return ax.plot(grid, values.mean(axis=0), color=colour, **style)[0]


def _needs_log_scale(panel: Panel, axis: str) -> bool:
    ends = [getattr(run, axis)[-1] for runs in panel.learners.values() for run in runs]
    return bool(0 < _LOG_RATIO * min(ends) < max(ends))


def _scale_x(ax: Axes, is_log: bool) -> None:
    if is_log:
        ax.set_xscale("log")
        ax.xaxis.set_minor_formatter(NullFormatter())
    else:
        ax.set_xlim(left=0)
        ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_formatter(EngFormatter(sep="") if ax.get_xlim()[1] > 5000 else "{x:g}")


def _limits(panel: Panel) -> tuple[float, float] | None:
    """Return limits for y that hold the baselines and each run, apart from the start of training.

    An untrained policy acts at random, and its result would squash the rest.
    """
    curves = [np.array(run.values, float) for runs in panel.learners.values() for run in runs]
    shown = np.concatenate(
        [[*panel.levels.values()], *(y[len(y) // 5 or len(y) > 1 :] for y in curves)]
    )
    shown = shown[np.isfinite(shown)]
    if not (shown.size and (span := np.ptp(shown))):
        return None
    return shown.min() - 0.08 * span, shown.max() + 0.08 * span
