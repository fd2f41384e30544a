"""Shimizu et al.: following several leaders. As in the paper, m is their number."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from traffic_gym import baselines, plots
from traffic_gym.analysis import stability
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.engine.task.cars import Cars
from traffic_gym.evaluation.scores import score
from traffic_gym.evaluation.traces import trace_of
from traffic_gym.plots.canvas import next_style, panels
from traffic_gym.reproduce.study import Study, exactly
from traffic_gym.roads.platoon.rules import PAPER_GAINS


def limit_curves(study: Study, delay: float, points: int) -> None:
    wavenumbers = np.linspace(0, np.pi, points, endpoint=False)
    figure, axes = panels(2, 2, sharex=True, sharey=True)
    for ax, (m, gains) in zip(axes, PAPER_GAINS.items(), strict=True):
        exact = stability.limit_curve(gains, wavenumbers, delay)
        taylor = stability.limit_curve(gains, wavenumbers, delay, "taylor")
        ax.plot(wavenumbers, exact, label="exact", **next_style(ax))
        ax.plot(wavenumbers, taylor, label="the paper's Taylor form", **next_style(ax))
        ax.fill_between(wavenumbers, exact, alpha=0.12, linewidth=0, label="stable")
        ax.set(xlabel="wavenumber (rad/car)", ylabel="first gain (1/s)", ylim=(0, 2))
        ax.set_title(f"m = {m}")
        for row in zip(wavenumbers, exact, taylor, strict=True):
            study.note("limits", m=m, wavenumber=row[0], exact=row[1], taylor=row[2])
    axes[0].legend(frameon=False)
    study.show("limits", figure, f"Fig. 1. Limit curves for a delay of {delay:g} s.")
    limits = [stability.long_wave_limit(gains, delay) for gains in PAPER_GAINS.values()]
    for m, limit, (source, paper) in zip(PAPER_GAINS, limits, study.paper["limits"], strict=True):
        statement = f"Long-wave limit of the first gain, m = {m}"
        study.claim(source, statement, paper, exactly(limit[0]), 0.001)
    growth = np.diff([limit.sum() for limit in limits]).min()
    statement = "The stable zone grows with m: least rise in the limit of the sum of gains"
    study.claim("4.5", statement, 0, exactly(growth), relation=">")


def _draw_trajectories(ax: Axes, cars: Cars, title: str) -> None:
    """Draw trajectories as seen from the roadside, with colours that resolve the small drop."""
    steps = np.indices(cars.position.shape)[0]
    dots = ax.scatter(steps, cars.position, 1, cars.speed, cmap="viridis", vmin=65, vmax=82, lw=0)
    ax.figure.colorbar(dots, ax=ax, label="speed (km/h)", extend="min")
    ax.set(xlabel="time (steps of 0.1 s)", ylabel="position (cells)", title=title)


def braking_example(study: Study, road: dict[str, Any], runs: int, pictured_steps: int) -> None:
    task = make_task("Platoon", {**road, "controlled": "all", "leader": "paper"})
    paths, path_axes = panels(2, 2, (5.6, 3.6))
    last_car, (speed_ax,) = panels(1, 1, (7, 3.6))
    drops, tolerance = [], study.paper["drop_tolerance"]
    for ax, m, paper in zip(path_axes, PAPER_GAINS, study.paper["drops"], strict=True):
        policy = baselines.make(f"chandler-{m}", task)
        trace, drop = trace_of(task, policy, 0), score(task, policy, runs, 0)["speed_drop"]
        _draw_trajectories(ax, trace.rows(slice(0, pictured_steps)), f"m = {m}")
        plots.speeds(trace, speed_ax, f"m = {m}", car=task.config.cars - 1)
        for step, speed in enumerate(trace.speed[:, -1]):
            study.note("last-car", m=m, step=step, speed=speed)
        statement = f"The last car's largest speed drop (km/h), m = {m}"
        study.claim("Fig. 5", statement, paper, drop, tolerance)
        drops.append(drop.mean)
    statement = "The drop falls with m: least fall from one m to the next (km/h)"
    study.claim("Fig. 5", statement, 0, exactly(-np.diff(drops).max()), relation=">")
    fitted = f"The paper gives no number of cars; {task.config.cars} is fitted."
    study.show("trajectories", paths, f"Fig. 4. The leader starts at 40 km/h. {fitted}")
    study.show("last-car", last_car, f"Fig. 5. The last car's speed. {fitted}")


EXPERIMENTS = (limit_curves, braking_example)
