"""Yamamoto et al.: fluctuation on a fast-moving open road."""

from itertools import islice
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.compiler.outputs import FLOW
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.evaluation.episodes import roll_out_batch
from traffic_gym.evaluation.intervals import mean_interval
from traffic_gym.plots.canvas import panels
from traffic_gym.plots.curves import DENSITY_LABEL
from traffic_gym.render.palette import SERIES
from traffic_gym.reproduce.study import Study, exactly

# A path is the curve of (density, flow) as the fluctuation k grows from 0 to 8.
# For each of the paper's figures, these are the driving rules ("running types") at k = 0 and 8.
_PATHS = {9: ("b-nf-a", "b-f-a"), 10: ("nb-nf", "nb-f"), 11: ("b-nf", "b-f")}
_FLUCTUATIONS = range(9)


def _measure(fields: dict[str, Any], runs: int, cells: list[int], every: int) -> Array:
    """Return (2, run): the density within `cells` (counted from 1), and how many cars left."""
    batch = Batch(make_task("OpenRoad", {**fields, "controlled": 0}), runs)
    counts, left = [], np.zeros(runs)
    for step, (_, _, measures) in enumerate(islice(roll_out_batch(batch, None, 0), 1, None)):
        left += measures[FLOW]
        if step % every == 0:
            position = batch.cars().position
            counts.append(((position >= cells[0] - 1) & (position < cells[1])).sum(axis=1))
    return np.array([np.mean(counts, axis=0) / (cells[1] - cells[0] + 1), left])


def _draw_point(ax: Axes, samples: Array, steps: int, **style: Any) -> None:
    density, flow = map(mean_interval, samples)
    style |= {"xerr": density.high - density.mean, "yerr": flow.high - flow.mean}
    ax.errorbar(density.mean, flow.mean, linestyle="none", **style)
    ax.set(xlabel=DENSITY_LABEL, ylabel=f"flow (cars in {steps:,} steps)")
    ax.margins(0.1)


def fluctuation_paths(
    study: Study, road: dict[str, int], runs: int, cells: list[int], every: int
) -> None:
    types, (type_ax,) = panels(1, 1, (6, 4))
    figure, axes = panels(1, len(_PATHS), (4.2, 3.8))
    paths, markers = {}, iter("os^vDP")
    for ax, (number, (steady, fluctuating)) in zip(axes, _PATHS.items(), strict=True):
        roads = [{**road, "rule": steady, "fluctuation": k} for k in _FLUCTUATIONS]
        path = paths[steady] = np.array([_measure(fields, runs, cells, every) for fields in roads])
        ax.plot(*path.mean(axis=-1).T, color="0.7", zorder=0)
        ax.set_title(f"Fig. {number}: {steady} to {fluctuating}")
        for k, samples in zip(_FLUCTUATIONS, path, strict=True):
            _draw_point(ax, samples, road["horizon"], marker="o", markersize=4, color=SERIES[0])
            ax.annotate(str(k), tuple(samples.mean(axis=1)), (4, 4), textcoords="offset points")
            density, flow = map(mean_interval, samples)
            study.note("paths", rule=steady, fluctuation=k, density=density, flow=flow)
        for samples, name in ((path[0], steady), (path[-1], fluctuating)):
            _draw_point(type_ax, samples, road["horizon"], marker=next(markers), label=name)
    type_ax.legend(frameon=False, loc="lower right", ncols=3)
    study.show("types", types, "Fig. 8. The six running types, with 95% intervals.")
    caption = "Figs. 9 to 11. From no fluctuation to all: each point is labelled with its k."
    study.show("paths", figure, caption)
    _check_claims(study, paths)


def _check_claims(study: Study, paths: dict[str, Array]) -> None:
    """Add the claims of Figs. 9 to 11. Each path's axes are (k, density or flow, run)."""
    paper = study.paper
    for source, rule in (("Fig. 9", "b-nf-a"), ("Fig. 10", "nb-nf")):
        flow = mean_interval(paths[rule][0, 1])
        study.claim(source, f"Flow of {rule}", paper["top_flow"], flow, paper["flow_tolerance"])
    density, flow = map(mean_interval, paths["b-nf-a"][-1] - paths["b-nf-a"][0])
    study.claim("Fig. 9", "Flow gained from b-nf-a to b-f-a", 0, flow, relation="<")
    study.claim("Fig. 9", "Density gained from b-nf-a to b-f-a", 0, density, relation=">")
    means = {rule: path.mean(axis=-1) for rule, path in paths.items()}
    study.claim(
        "Fig. 9",
        "The k at which the b-a path's flow is lowest",
        paper["bottom"],
        exactly(means["b-nf-a"][:, 1].argmin()),
        1,
        reason="The flow keeps falling up to k = 8. The paper gives its "
        "boundary rules only in words.",
    )
    turn = exactly(means["nb-nf"][:, 0].argmax())
    study.claim("Fig. 10", "The k at which the nb path's density turns", paper["turn"], turn, 1)
    straightness = exactly(np.corrcoef(means["b-nf"].T)[0, 1] ** 2)
    study.claim("Fig. 11", "The b path is a line: R² of flow on density", 1, straightness, 0.05)


EXPERIMENTS = (fluctuation_paths,)
