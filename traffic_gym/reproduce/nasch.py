"""Known results for NaSch, and for its slow-to-start variant VDR."""

import numpy as np

from traffic_gym import plots
from traffic_gym.evaluation.intervals import mean_interval
from traffic_gym.plots.canvas import next_style, panels
from traffic_gym.reproduce.ring_runs import flow_curve, flows, human_ring
from traffic_gym.reproduce.study import Study, exactly

_NASCH = {"rule": "nasch", "noisy_cells": None}


def without_noise(study: Study, points: int, runs: int, warmup: int, steps: int) -> None:
    densities = np.arange(1, points + 1) / points
    fields = {**_NASCH, "p": 0.0, "warmup": warmup}
    curve = flow_curve(study, "deterministic", fields, densities, runs, steps)
    formula = np.minimum(5 * curve.density, 1 - curve.density)
    statement = "NaSch, p = 0: largest distance of the flow from min(5 density, 1 - density)"
    study.claim("exact", statement, 0, exactly(np.abs(curve.flow - formula).max()), 1e-9)
    figure, (ax,) = panels(1, 1, (6, 3.4))
    plots.fundamental_diagram(curve, ax, "simulated")
    ax.plot(curve.density, formula, label="min(5 density, 1 - density)", **next_style(ax))
    ax.legend(frameon=False)
    study.show("deterministic", figure, "NaSch without noise, from random starts.")


def two_branches(
    study: Study,
    road: dict[str, float],
    density: float,
    densities: list[float],
    runs: int,
    steps: int,
) -> None:
    starts = {
        "even and moving": {"start": "even", "start_speed": 5},
        "one queue": {"start": "queue", "start_speed": 0},
    }
    figure, (ax,) = panels(1, 1, (6, 3.4))
    branches = []
    for label, start in starts.items():
        fields = {**_NASCH, **road, **start}
        curve = flow_curve(study, "vdr", fields, densities, runs, steps)
        plots.fundamental_diagram(curve, ax, f"start: {label}")
        task = human_ring({**fields, "cars": round(density * road["length"])})
        branches.append(flows(task, runs, steps))
    free, jammed = branches
    p, p0, where = road["p"], road["p0"], f"VDR at density {density}"
    statement = f"{where}: free minus jammed flow"
    study.claim("VDR", statement, 0, mean_interval(free - jammed), relation=">")
    statement = f"{where}: free flow is density (5 - p)"
    study.claim("VDR", statement, round(density * (5 - p), 4), mean_interval(free), 0.01)
    statement = f"{where}: jammed flow is (1 - p0)(1 - density)"
    study.claim("VDR", statement, round((1 - p0) * (1 - density), 4), mean_interval(jammed), 0.01)
    study.show("vdr", figure, "VDR's two branches: at one density, the start decides the flow.")


EXPERIMENTS = (without_noise, two_branches)
