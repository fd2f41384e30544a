"""Ishikawa and Arai: the GNS rule, in which a car hears from `share` cars ahead."""

from itertools import product
from typing import Any

import numpy as np
from scipy.stats import f_oneway

from traffic_gym import plots
from traffic_gym.evaluation.intervals import mean_interval
from traffic_gym.evaluation.traces import trace_of
from traffic_gym.plots.canvas import next_style, panels
from traffic_gym.plots.curves import FLOW_LABEL
from traffic_gym.plots.diagram import comparison
from traffic_gym.reproduce.ring_runs import flow_curve, flows, human_ring
from traffic_gym.reproduce.study import Study, exactly

_SHARE_LABEL = "sharing depth (cars ahead)"


def _gns(**fields: Any) -> Any:
    return human_ring({"rule": "gns", **fields})


def fundamental_diagrams(
    study: Study,
    sections: list[int],
    shares: list[int],
    ps: list[float],
    points: int,
    runs: int,
    steps: int,
) -> None:
    densities = np.arange(1, points + 1) / points
    for number, cells in enumerate(sections, start=5):
        figure, axes = panels(1, len(shares), sharey=True)
        for (ax, share), p in product(zip(axes, shares, strict=True), ps):
            fields = {"rule": "gns", "noisy_cells": cells, "share": share, "p": p, "warmup": 0}
            curve = flow_curve(study, "fundamental", fields, densities, runs, steps)
            plots.fundamental_diagram(curve, ax, f"p = {p}")
            ax.set_title(f"share {share}, {cells} noisy cells")
        caption = f"Fig. {number}. Flow from random standing starts, with {cells} noisy cells."
        study.show(f"fig{number}", figure, caption)


def effect_of_start(study: Study, points: int, runs: int, steps: int) -> None:
    densities = np.arange(1, points + 1) / points
    figure, axes = panels(1, 2, sharey=True)
    for ax, (source, share, density, peak) in zip(axes, study.paper["peaks"], strict=True):
        curves = {}
        for start, count in (("even", 2), ("random", runs)):
            fields = {"rule": "gns", "p": 0.0, "share": share, "start": start}
            curves[start] = flow_curve(study, "start", fields, densities, count, steps)
            plots.fundamental_diagram(curves[start], ax, f"{start} start")
        ax.plot(density, peak, "k*", markersize=10, label="the paper's peak")
        ax.set_title(f"share {share}, p = 0")
        ax.legend(frameon=False)
        even, setting = curves["even"], f"p = 0, share {share}"
        at = int(np.abs(even.density - density).argmin())
        statement = f"{setting}: flow at density {density}, from an even start"
        study.claim(source, statement, peak, exactly(even.flow[at]), 0.01)
        if share == 0:
            top = exactly(even.density[even.flow.argmax()])
            study.claim(source, f"{setting}: density of the highest flow", density, top, 0.005)
        random_start_flows = flows(_gns(p=0.0, share=share, cars=round(100 * density)), runs, steps)
        statement = f"{setting}: flow lost at density {density} by starting at random"
        study.claim(
            "7.3", statement, 0, mean_interval(even.flow[at] - random_start_flows), relation=">"
        )
    study.show("start", figure, "Section 7.3. Without noise, the start decides the flow.")


def space_time(study: Study, shares: list[int], steps: int) -> None:
    traces = {f"share {k}": trace_of(_gns(share=k, horizon=steps), None, 0) for k in shares}
    caption = "Fig. 7. One run at density 0.18 and p = 0.75, without and with sharing."
    study.show("fig7", comparison(traces), caption)


def sharing_depth(study: Study, deepest: int, runs: int, steps: int) -> None:
    shares = range(deepest + 1)
    # Each depth gets its own seeds, since the ANOVA below needs independent groups.
    samples = [flows(_gns(share=share), runs, steps, share * runs) for share in shares]
    means = np.array([mean_interval(sample) for sample in samples])
    for share, sample in zip(shares, samples, strict=True):
        study.note("sharing", share=share, flow=mean_interval(sample))
    for share in (1, 2):
        gain = mean_interval(samples[share] - samples[share - 1])
        statement = f"Flow gained from share {share - 1} to {share}"
        study.claim("Fig. 8", statement, 0, gain, relation=">")
    beyond = mean_interval(np.mean(samples[3:], axis=0) - samples[2])
    study.claim("Fig. 8", f"Flow gained from share 2 to shares 3..{deepest}", 0, beyond, 0.02)
    statement = f"No difference among shares 3..{deepest} at the 1% level: ANOVA's p-value"
    study.claim("Fig. 8", statement, 0.01, exactly(f_oneway(*samples[3:]).pvalue), relation=">")
    figure, (ax,) = panels(1, 1, (6, 3.4))
    ax.errorbar(shares, means[:, 0], means[:, 2] - means[:, 0], marker="o", capsize=3)
    ax.set(xlabel=_SHARE_LABEL, ylabel=FLOW_LABEL, xticks=shares[::2], ylim=(0, None))
    study.show("fig8", figure, "Fig. 8. Flow at density 0.18, with 10 noisy cells and p = 0.75.")


def noise_everywhere(study: Study, runs: int, steps: int) -> None:
    alone, shared = (flows(_gns(share=k, noisy_cells=None), runs, steps) for k in (0, 3))
    statement = "With the whole ring noisy, flow gained from share 0 to 3"
    study.claim("7.1", statement, 0, mean_interval(shared - alone), 0.005)


def recovery(study: Study, deepest: int, steps: int) -> None:
    shares = range(deepest + 1)
    figure, (ax,) = panels(1, 1, (6, 3.4))
    times = {}
    for label, gap in (("queue", {"start_gap": 1}), ("even", {})):
        roads = [_gns(share=k, p=0.0, warmup=0, horizon=steps, start=label, **gap) for k in shares]
        fast = [(trace_of(road, None, 0).speed == road.config.v_max).all(axis=1) for road in roads]
        times[label] = np.array([row.argmax() if row.any() else np.nan for row in fast])
        ax.plot(shares, times[label], marker="o", label=f"{label} start", **next_style(ax))
        for share, time in zip(shares, times[label], strict=True):
            study.note("recovery", start=label, share=share, steps=time)
    ylabel = "time to top speed (steps)"
    ax.set(xlabel=_SHARE_LABEL, ylabel=ylabel, xticks=shares[::2], ylim=(0, None))
    ax.legend(frameon=False)
    queue = times["queue"]
    statement = f"Steps saved in clearing a queue, from share 0 to {deepest}"
    study.claim("Fig. 9", statement, 0, exactly(queue[0] - queue[-1]), relation=">")
    statement = "Depths at which more sharing clears the queue later"
    study.claim("Fig. 9", statement, 0, exactly((np.diff(queue) > 0).sum()))
    caption = (
        "Fig. 9. Steps until every car is at top speed. Sharing matters only from a queue (one "
        'empty cell between cars), so that is how the paper\'s "regular intervals" is read.'
    )
    study.show("fig9", figure, caption)


EXPERIMENTS = (
    fundamental_diagrams,
    effect_of_start,
    space_time,
    sharing_depth,
    noise_everywhere,
    recovery,
)
