"""A run's learning curve."""

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from traffic_gym.plots.canvas import next_style, panels


def learning_curve(
    title: str,
    steps: Sequence[float],
    returns: Sequence[float],
    references: Mapping[str, float],
    has_start: bool,
    keeps_last: bool,
) -> Figure:
    """The validated return over the steps, and each reference's level on the same episodes."""
    figure, (ax,) = panels(1, 1, (7, 3.8))
    ax.plot(steps, returns, marker="o", markersize=3, label="agent", **next_style(ax, "agent"))
    for name, level in references.items():
        ax.axhline(level, label=name, **next_style(ax, name))
    trained = [at for at, done in enumerate(steps) if done or has_start]
    best = -1 if keeps_last else max(trained, key=returns.__getitem__, default=0)
    ax.plot(steps[best], returns[best], "k*", markersize=11, label="the policy kept")
    ax.set(xlabel="training steps", ylabel="return in validation", xlim=(0, None))
    ax.xaxis.set_major_formatter(EngFormatter())
    ax.set_title(title, loc="left", parse_math=False)
    figure.legend(frameon=False, loc="outside right upper")
    return figure
